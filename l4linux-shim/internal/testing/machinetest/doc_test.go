// Package machinetest runs several machines in this process: the real fs server, block server and merge on simulated disks,
// with a sync client between them.
//
// The package holds only tests, so no task links or trusts it. It may import both the trusted servers and the untrusted
// block server.
package machinetest
