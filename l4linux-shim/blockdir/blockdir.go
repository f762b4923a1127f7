// Package blockdir is the block server on a directory. [Component] is the component "block" of a placement, and the programs
// that 'tfs placement build' writes import it. [Serve] runs the same server inside the calling process, as tests do.
//
// Nobody trusts the block server, unless a placement puts it into one process with a trusted component. The package may
// import ipc, servers/component and the internal packages of l4linux-shim, but no client of S3.
package blockdir

import (
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/segments"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
)

// Serve serves the store that lies in directory on the capability root, until root is closed.
func Serve(root, directory ipc.FD) {
	service.Serve(root, segments.NewServer(segments.InDirectory(vfs.Directory(directory), 0)))
}
