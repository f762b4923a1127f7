// Package repairtest damages and repairs volumes, with the real fs server and block server in this process. It injects
// damage above the block server, and so knows nothing of a store's layout.
//
// The package holds only tests, so no task links or trusts it. It may import both the trusted servers and the untrusted
// block server.
package repairtest
