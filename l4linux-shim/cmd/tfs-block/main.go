// Command tfs-block is the untrusted block server. It needs the directory "store".
package main

import (
	"flag"
	"log"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/segments"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/staging"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/objectdir"
)

func main() {
	objects := flag.Bool("objects", false, "serve named objects instead of blocks")
	isStaged := flag.Bool("staged", false, "serve the store that is to replace this one")
	flag.Parse()
	log.SetFlags(0)
	root, err := ipc.InheritedFD(ipc.RootName)
	if err != nil {
		log.Fatal(err)
	}
	replaced, store, err := staging.Inherited(*isStaged)
	switch {
	case err != nil:
		log.Fatal(err)
	case *objects:
		objectdir.Serve(root, ipc.FD(store))
	default:
		limitMemory()
		config := segments.InDirectory(store, machineid.Inherited())
		if store.Kind() == vfs.Local { // others cannot be read without waiting
			config.OpenForClient = store.OpenForPeer
		}
		if *isStaged {
			config.Replaces = storage.InDirectory(replaced)
		}
		service.Serve(root, segments.NewServer(config))
	}
}
