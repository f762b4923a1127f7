// Package blockdir is the block server on a directory: as a component, and for a program that runs it inside its own process.
package blockdir

import (
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/segments"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
)

// Serve serves the store in a directory on root, until that is closed.
func Serve(root, directory ipc.FD) {
	service.Serve(root, segments.NewServer(segments.InDirectory(vfs.Directory(directory), 0)))
}
