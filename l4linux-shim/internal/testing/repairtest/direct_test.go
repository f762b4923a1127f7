package repairtest

import (
	"sync"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/servers/fs"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// startDirectly is [rig.StartLocal] with calls to the block server that use no socket, which saves a seed much time.
func startDirectly(store service.Store, anchor *rig.Anchor, mode sealedproto.Mode, rehearsed string) (root *client.Dir, stop func() error, err error) {
	blocks, stopBlocks := serveDirectly(service.Root(store), ipc.ReadWrite)
	sealed, stopSealed := serveDirectly(anchor, ipc.ReadWrite)
	near, far := pair()
	result := make(chan error, 1)
	go func() {
		result <- fs.Serve(far, fs.Config{Blocks: blocks, Sealed: sealed, Mode: mode, Rehearsed: rehearsed, CacheSize: smallestCache, StoreTimeout: time.Minute, Direct: true})
	}()
	stop = sync.OnceValue(func() error {
		if root != nil {
			_ = root.Close()
		}
		near.Close()
		defer store.Close()
		defer stopBlocks()
		defer stopSealed()
		return <-result
	})
	derived, err := near.Derive(ipc.All, "")
	if err != nil {
		_ = stop()
		return nil, nil, err
	}
	return client.New(derived, nil), stop, nil
}

func pair() (*ipc.Cap, ipc.FD) {
	near, far, err := ipc.Pair()
	return expect.Must(ipc.Adopt(expect.Must(near, err))), far
}

func serveDirectly(object ipc.Object, rights ipc.Rights) (_ *ipc.Cap, stop func()) {
	root, far := pair()
	server := ipc.ServeDirectly(far, object, service.Allowance)
	derived := expect.Must(root.Derive(rights, ""))
	return derived, func() {
		derived.Close()
		root.Close()
		server.Stop()
	}
}
