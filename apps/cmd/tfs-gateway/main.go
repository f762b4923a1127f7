// Command tfs-gateway serves a directory capability to the kernel through FUSE. It is started by 'tfs mount'.
package main

import (
	"os"

	"github.com/trustedfs/trustedfs/apps/internal/exit"
	"github.com/trustedfs/trustedfs/apps/internal/gateway"
)

func main() { os.Exit(int(exit.Report("tfs-gateway", gateway.Run()))) }
