// Package mount is the part of a mount that runs in the tfs command, outside any sandbox. It asks the kernel for the FUSE
// descriptor, starts the gateway with it, serves a control socket to other commands, and saves and unmounts the volume.
//
// The user trusts this package as they trust the command. No task links it, so no server or app relies on it. It may import
// apps/system, the packages in common, ipc and the protocol packages, and what it needs to start a task. It must not import
// the gateway or the command.
package mount
