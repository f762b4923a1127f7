package blockdir

import (
	"flag"
	"log"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/objectserver"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/segments"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/staging"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/servers/component"
)

// sharedHeap is what the block server adds to the heap of a task that it shares.
const sharedHeap = 192 << 20

// Component returns the block server. It needs the directory "store".
func Component() component.Component { return new(server) }

type server struct{ servesObjects, isStaged bool }

func (s *server) AddFlags(flags *flag.FlagSet) {
	flags.BoolVar(&s.servesObjects, "objects", false, "serve named objects instead of blocks")
	flags.BoolVar(&s.isStaged, "staged", false, "serve the store that is to replace this one")
}

func (s *server) Run(task *component.Task) error {
	log.SetFlags(0)
	replaced, store, err := staging.Inherited(s.isStaged)
	if err != nil {
		return err
	}
	if s.servesObjects {
		objectserver.ServeBy(task.Serve, objectserver.NewDirectory(store))
		return nil
	}
	if task.IsShared {
		task.LimitMemory(sharedHeap)
	} else {
		limitMemory()
	}
	config := segments.InDirectory(store, machineid.Inherited())
	if store.Kind() == vfs.Local { // other file systems cannot be read without waiting
		config.OpenForClient = store.OpenForPeer
	}
	if s.isStaged {
		config.Replaces = storage.InDirectory(replaced)
	}
	service.ServeBy(task.Serve, segments.NewServer(config))
	return nil
}
