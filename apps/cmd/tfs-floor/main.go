// Command tfs-floor is the FUSE server that 'tfs bench' sets beside a mount. Its arguments are
// a file that keeps the tree between two mounts, and the mount point.
package main

import (
	"os"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/lab/memoryfs"
)

func main() {
	err := error(exit.UsageError("this program is started by 'tfs bench'"))
	if len(os.Args) == 3 {
		err = memoryfs.Serve(os.Args[1], os.Args[2])
	}
	os.Exit(int(exit.Report("tfs-floor", err)))
}
