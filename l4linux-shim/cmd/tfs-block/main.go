// Command tfs-block is the untrusted block server. It needs the directory "store".
package main

import (
	"fmt"
	"os"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/blockserver"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run() error {
	root, err := ipc.InheritedFD(ipc.RootName)
	if err != nil {
		return err
	}
	store, err := ipc.InheritedFD("store")
	if err != nil {
		return err
	}
	blockserver.Serve(root, vfs.Directory(store))
	return nil
}
