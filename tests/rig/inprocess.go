package rig

import (
	"sync"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// An Anchor stands in for sealed memory where a test boots thousands of times,
// or must pair each crash with the anchor of that moment.
type Anchor struct {
	mu    sync.Mutex
	state sealedproto.State
}

// NewAnchor returns an anchor that names state.
func NewAnchor(state sealedproto.State) *Anchor { return &Anchor{state: state} }

// State returns what is anchored.
func (a *Anchor) State() sealedproto.State {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.state
}

// Invoke implements [ipc.Object].
func (a *Anchor) Invoke(call *ipc.Call) (ipc.Message, error) {
	if call.Op == sealedproto.OpUnseal {
		return &sealedproto.Unsealed{Master: sealedproto.Secret{1}, Anchor: a.State(), NewKeys: []byte("slots")}, nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	return ipc.Handle(call, func(state *sealedproto.State) (ipc.Message, error) {
		a.state = *state
		return nil, nil
	})
}

// Narrow implements [ipc.Object].
func (a *Anchor) Narrow(string) (ipc.Object, error) { return a, nil }

// Close implements [ipc.Object].
func (*Anchor) Close() {}

// A Local is the real fs server running in this process, where the race detector sees it.
type Local struct {
	Root *client.Dir
	stop func() error
}

// serve runs a server on a new capability. Closing that and calling wait ends it.
func serve(server func(root ipc.FD) error) (capability *ipc.Cap, wait func() error) {
	near, far, err := ipc.Pair()
	if err == nil {
		capability, err = ipc.Adopt(near)
	}
	if err != nil {
		panic(err)
	}
	result := make(chan error)
	go func() { result <- server(far) }()
	return capability, func() error {
		capability.Close()
		return <-result
	}
}

// StartLocal opens a volume on the block server that serveBlocks runs.
func StartLocal(serveBlocks func(root ipc.FD), anchor *Anchor, mode sealedproto.Mode, cache uint64) (*Local, error) {
	blocks, stopBlocks := serve(func(root ipc.FD) error {
		serveBlocks(root)
		return nil
	})
	sealed, stopSealed := serve(func(root ipc.FD) error {
		ipc.Serve(root, anchor, 0).Wait()
		return nil
	})
	granted, err := blocks.Derive(ipc.ReadWrite, "")
	if err != nil {
		panic(err)
	}
	files, stopFiles := serve(func(root ipc.FD) error {
		return fs.Serve(root, fs.Config{Blocks: granted, Sealed: sealed, Mode: mode, CacheSize: cache, StoreTimeout: time.Minute})
	})
	l := &Local{stop: func() error {
		err := stopFiles()
		_, _ = stopSealed(), stopBlocks()
		return err
	}}
	root, err := files.Derive(ipc.All, "")
	if err != nil {
		_ = l.stop()
		return nil, err
	}
	l.Root = client.New(root, nil)
	return l, nil
}

// Close saves the volume and stops the servers.
func (l *Local) Close() error {
	_ = l.Root.Close()
	return l.stop()
}
