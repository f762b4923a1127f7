// Command tfs-floor is the in-memory FUSE server that 'tfs bench' measures as the baseline for a mount. Its arguments
// are a file that keeps the tree between two mounts, and the mount point.
//
// It runs unconfined, and never sees a volume. It imports only the internal packages exit and memoryfs.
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
