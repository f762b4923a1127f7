package rig

import (
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

// An Anchor stands in for sealed memory where a test boots thousands of times,
// or must pair each crash with the anchor of that moment.
type Anchor struct {
	// Machine is the one that it belongs to. With 0, the fs server refuses a store that has several lines.
	Machine blockproto.Machine
	// IsStuck makes it fail to move.
	IsStuck atomic.Bool

	mu    sync.Mutex
	state sealedproto.State
}

// NewAnchor returns an anchor that names state.
func NewAnchor(state sealedproto.State) *Anchor { return &Anchor{state: state} }

// Set moves the anchor anywhere.
func (a *Anchor) Set(state sealedproto.State) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.state = state
}

// State returns what is anchored.
func (a *Anchor) State() sealedproto.State {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.state
}

// Invoke implements [ipc.Object].
func (a *Anchor) Invoke(call *ipc.Call) (ipc.Message, error) {
	if call.Op == sealedproto.OpLock {
		return nil, nil
	}
	if call.Op == sealedproto.OpReread {
		return new(a.State()), nil
	}
	if call.Op == sealedproto.OpUnseal {
		return &sealedproto.Unsealed{Master: &sealedproto.Secret{1}, Anchor: a.State(), NewKeys: []byte("slots")}, nil
	}
	return ipc.Handle(call, func(state *sealedproto.State) (ipc.Message, error) {
		if a.IsStuck.Load() {
			return nil, syscall.ENOSPC
		}
		a.Set(*state)
		return nil, nil
	})
}

// Narrow implements [ipc.Object].
func (a *Anchor) Narrow(string) (ipc.Object, error) { return a, nil }

// Close implements [ipc.Object].
func (*Anchor) Close() {}

// A Local is the real fs server running in this process, where the race detector sees it.
type Local struct {
	Root  *client.Dir
	stop  func() error
	files server

	serveBlocks func(root ipc.FD)
	mu          sync.Mutex
	blocks      []server // the last one is current
}

// A server runs on a capability of its own, until that is closed.
type server struct {
	*ipc.Cap
	result func() error
}

func serve(run func(root ipc.FD) error) server {
	near, far, err := ipc.Pair()
	result := make(chan error, 1)
	go func() { result <- run(far) }()
	return server{expect.Must(ipc.Adopt(expect.Must(near, err))), sync.OnceValue(func() error { return <-result })}
}

func serveObject(object ipc.Object) server {
	return serve(func(root ipc.FD) error {
		ipc.Serve(root, object, 0).Wait()
		return nil
	})
}

func (s server) stop() error {
	s.Close()
	return s.result()
}

// StartLocal opens a volume on the block server that serveBlocks runs.
func StartLocal(serveBlocks func(root ipc.FD), anchor *Anchor, mode sealedproto.Mode, cache uint64) (*Local, error) {
	return StartLocalWithin(time.Minute, serveBlocks, anchor, mode, cache)
}

// StartLocalWithin is [StartLocal] with a time-out for the store.
func StartLocalWithin(timeout time.Duration, serveBlocks func(root ipc.FD), anchor *Anchor, mode sealedproto.Mode, cache uint64) (*Local, error) {
	l := &Local{serveBlocks: serveBlocks}
	sealed, renewer := serveObject(anchor), serveObject(renewal{Local: l})
	config := fs.Config{Blocks: l.startBlocks(), Renewal: renewer.Cap, Sealed: sealed.Cap, Mode: mode, CacheSize: cache, StoreTimeout: timeout, Direct: true}
	config.Machine, config.Merges = anchor.Machine, true
	files := serve(func(root ipc.FD) error { return fs.Serve(root, config) })
	l.files = files
	l.stop = sync.OnceValue(func() error {
		err := files.stop()
		_ = renewer.stop() // so that no more block servers start
		l.mu.Lock()
		others := append([]server{sealed}, l.blocks...)
		l.mu.Unlock()
		for _, other := range others {
			_ = other.stop()
		}
		return err
	})
	root, err := files.Derive(ipc.All, "")
	if err != nil {
		_ = l.stop()
		return nil, err
	}
	l.Root = client.New(root, nil)
	return l, nil
}

func (l *Local) startBlocks() *ipc.Cap {
	l.mu.Lock()
	defer l.mu.Unlock()
	started := serve(func(root ipc.FD) error {
		l.serveBlocks(root)
		return nil
	})
	l.blocks = append(l.blocks, started)
	return expect.Must(started.Derive(ipc.ReadWrite, ""))
}

// OpenSnapshot returns the top directory of one.
func (l *Local) OpenSnapshot(name string) (*client.Dir, error) {
	root, err := l.files.Derive(ipc.Read|ipc.Manage, fsproto.InSnapshot(name, ""))
	return client.New(root, nil), err
}

// Blocks returns another capability of the present block server.
func (l *Local) Blocks() *ipc.Cap {
	l.mu.Lock()
	defer l.mu.Unlock()
	return expect.Must(l.blocks[len(l.blocks)-1].Derive(ipc.ReadWrite, ""))
}

// CutOffBlocks hangs up on the block server as its death would, even from inside
// one of its calls. The fs server then gets another.
func (l *Local) CutOffBlocks() {
	l.mu.Lock()
	defer l.mu.Unlock()
	root := l.blocks[len(l.blocks)-1]
	deepest := root.Cap // revoking goes level by level, so this one ends last
	for range 4 {
		deepest = expect.Must(deepest.Derive(ipc.Read, ""))
		defer deepest.Close()
	}
	root.Close()
	deepest.AwaitEnd()
}

type renewal struct {
	ipc.Refusal
	*Local
}

// Invoke waits for the last block server to end, as the supervisor does.
func (r renewal) Invoke(*ipc.Call) (ipc.Message, error) {
	r.mu.Lock()
	last := r.blocks[len(r.blocks)-1]
	r.mu.Unlock()
	_ = last.stop()
	return new(r.startBlocks().Release()), nil
}

func (renewal) Close() {}

// Close saves the volume and stops the servers.
func (l *Local) Close() error {
	_ = l.Root.Close()
	return l.stop()
}
