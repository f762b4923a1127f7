// Command tfs-gateway serves a directory capability to the kernel through FUSE. It is started by 'tfs mount'.
//
// It runs in a sandbox, and is trusted with the directory that it serves. It imports only the packages app, exit and
// gateway.
package main

import (
	"github.com/trustedfs/trustedfs/apps/app"
	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway"
)

func main() { app.Main(func() int { return int(exit.Report("tfs-gateway", gateway.Run())) }) }
