// Package volumetest runs the real fs server on the real block server, in this process.
//
// The package holds only tests, so no task links or trusts it. It may import both the trusted servers and the untrusted
// block server.
package volumetest
