// Package objectdir serves the protocol of package objects on a directory, inside the calling process.
//
// Nobody trusts it: its clients authenticate all that they read. It may import ipc and the internal packages of
// l4linux-shim.
//
// Unsupported: this package can be imported only because the tests under servers/share need it. The names that tests/api
// records keep working. Other programs should open a share with package apps/system.
package objectdir

import (
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/objectserver"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
)

// Serve serves the objects in directory on the capability root, until root is closed.
func Serve(root, directory ipc.FD) {
	objectserver.Serve(root, objectserver.NewDirectory(vfs.Directory(directory)))
}
