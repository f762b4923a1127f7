// Package trustedtest gives an app's tests a granted directory.
//
// The real file system and block server run inside the test's process, on a scratch volume. Nothing needs to be
// installed, and nothing is sandboxed. Files cannot be mapped, since a process cannot serve its own page faults:
// Map fails with ENODEV, as it does under the linked placement.
//
// Only tests should link this package. It imports the fs server and the untrusted block server, so it must never be
// part of an app.
package trustedtest

import (
	"crypto/rand"
	"errors"
	"path"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/trusted"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/blockdir"
	"github.com/trustedfs/trustedfs/servers/fs"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// Grant returns an empty, writable directory, and has [trusted.Granted] find it at a path until the test ends.
// Tests that run in parallel need different paths, or must use only the result.
func Grant(t testing.TB, at string) *trusted.Dir {
	t.Helper()
	return grant(t, at, trusted.ReadWrite)
}

// GrantReadOnly is [Grant], but [trusted.Granted] finds the directory read-only. The result can still fill it.
func GrantReadOnly(t testing.TB, at string) *trusted.Dir {
	t.Helper()
	return grant(t, at, trusted.ReadOnly)
}

func grant(t testing.TB, at string, rights ipc.Rights) *trusted.Dir {
	t.Helper()
	at = path.Join("/", at)
	t.Cleanup(func() { withdraw(at) }) // after the volume has ended
	root := newVolume(t)
	own, ownErr := root.Derive(trusted.ReadWrite, "")
	granted, err := root.Derive(rights, "")
	check(t, errors.Join(ownErr, err))
	if earlier, err := ipc.InheritedFD(at); err == nil {
		earlier.Close()
	}
	ipc.Bequeath(at, granted.Release())
	directory := client.New(own, nil)
	t.Cleanup(func() { _ = directory.Close() }) // closing a capability cannot fail
	return directory
}

// withdraw takes a grant if the test has not. Asking once more has it forgotten, since it is gone.
func withdraw(at string) {
	for range 2 {
		if directory, err := trusted.Granted(at); err == nil {
			_ = directory.Close() // closing a capability cannot fail
		}
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal("trustedtest: ", err)
	}
}

func newVolume(t testing.TB) *ipc.Cap {
	t.Helper()
	store, err := unix.Open(t.TempDir(), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	check(t, err)
	t.Cleanup(ipc.FD(store).Close)
	blocks, err := serve(t, func(root ipc.FD) { blockdir.Serve(root, ipc.FD(store)) }).Derive(ipc.ReadWrite, "")
	check(t, err)
	sealed := serve(t, func(root ipc.FD) { ipc.Serve(root, new(sealedMemory), 0).Wait() })
	root, save, err := fs.Link(fs.Config{Blocks: blocks, Sealed: sealed, Mode: sealedproto.ModeCreate, CacheSize: 16 << 20, StoreTimeout: time.Minute})
	check(t, err)
	t.Cleanup(func() { check(t, save()) })
	return root
}

// serve runs a server until the test ends.
func serve(t testing.TB, run func(root ipc.FD)) *ipc.Cap {
	t.Helper()
	near, far, err := ipc.Pair()
	check(t, err)
	server, err := ipc.Adopt(near)
	check(t, err)
	var running sync.WaitGroup
	running.Go(func() { run(far) })
	t.Cleanup(func() {
		server.Close()
		running.Wait()
	})
	return server
}

// sealedMemory has a random key and no passphrase, since its volume is opened only once.
type sealedMemory struct{ anchor sealedproto.State }

func (m *sealedMemory) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case sealedproto.OpUnseal:
		master := new(sealedproto.Secret)
		_, _ = rand.Read(master[:]) // never fails
		return &sealedproto.Unsealed{Master: master, NewKeys: []byte("no key slots")}, nil
	case sealedproto.OpAdvance:
		return nil, call.Decode(&m.anchor)
	case sealedproto.OpReread:
		return &m.anchor, nil
	}
	return nil, ipc.ErrUnknownOp
}

func (*sealedMemory) Narrow(string) (ipc.Object, error) { return nil, ipc.ErrNoParts }

func (*sealedMemory) Close() {}
