package mount

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// The calls with which other commands of the same user reach a mount, beside [gatewayproto.OpSettle] and [gatewayproto.OpLosses].
const (
	// opEnter lets in whoever could open the volume. Credential → FD: an invitation to the system.
	opEnter = 1 | ipc.NeedsRead
	// opWriteBack brings the volume up to date with the kernel. Empty → Empty.
	opWriteBack = 2 | ipc.NeedsRead
	// opAwaitEnd returns how the mount has ended. Empty → Empty.
	opAwaitEnd = 4 | ipc.NeedsRead
	// opSave is opWriteBack, and then makes all durable and anchored. Empty → Empty.
	opSave = 8 | ipc.NeedsRead
	// opGiveUp lets a mount that was unmounted end although it cannot save. Empty → Empty.
	opGiveUp = 9 | ipc.NeedsRead
	// opDisconnect cuts off the copies of a mount that was unmounted. It fails with EBUSY while one is in use. Empty → Empty.
	opDisconnect = 15 | ipc.NeedsRead
)

// A door is a mount's socket in the state directory.
type door struct {
	ipc.Refusal
	mount *Mount

	ended    chan struct{}
	outcome  error
	mu       sync.Mutex
	visitors map[*ipc.Server]struct{}

	wasVisited atomic.Bool // by a command that has used the volume
}

// withAddress gets round the limit on the length of a socket's path.
func withAddress(state, name string, use func(socket int, address *unix.SockaddrUnix) error) (ipc.FD, error) {
	directory, err := os.Open(state)
	if err != nil {
		return -1, err
	}
	defer directory.Close()
	socket, err := unix.Socket(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	if err := use(socket, &unix.SockaddrUnix{Name: fmt.Sprintf("/proc/self/fd/%d/%s", directory.Fd(), name)}); err != nil {
		ipc.FD(socket).Close()
		return -1, fmt.Errorf("the mount's socket: %w", err)
	}
	return ipc.FD(socket), nil
}

func connect(state, name string) (ipc.FD, error) {
	return withAddress(state, name, func(socket int, address *unix.SockaddrUnix) error { return unix.Connect(socket, address) })
}

// socketName differs from that of a mount at the same point that is still ending.
func (p Point) socketName() string { return p.fileName(fmt.Sprint(os.Getpid(), ".socket")) }

func openDoor(m *Mount) (*door, error) {
	d := &door{mount: m, ended: make(chan struct{}), visitors: map[*ipc.Server]struct{}{}, Refusal: ipc.Refusal{Err: ipc.ErrNoParts}}
	earlier, _ := fs.Glob(os.DirFS(m.Host.State), m.Point.fileName("*.socket"))
	for _, name := range earlier {
		if fd, err := connect(m.Host.State, name); err == nil { // that mount is unmounted, and has not ended yet
			fd.Close()
		} else {
			_ = os.Remove(filepath.Join(m.Host.State, name)) // a killed mount has left it
		}
	}
	listener, err := withAddress(m.Host.State, m.Point.socketName(), func(socket int, address *unix.SockaddrUnix) error {
		return errors.Join(unix.Bind(socket, address), unix.Listen(socket, 64))
	})
	if err == nil {
		go d.admit(listener)
	}
	return d, err
}

func (d *door) admit(listener ipc.FD) {
	for {
		fd, _, err := unix.Accept4(int(listener), unix.SOCK_CLOEXEC)
		if errors.Is(err, unix.EINTR) || errors.Is(err, unix.ECONNABORTED) {
			continue
		}
		if err != nil {
			fmt.Fprintln(os.Stderr, "tfs: other commands can no longer reach this mount:", err)
			listener.Close()
			return
		}
		if peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED); err != nil || int(peer.Uid) != os.Geteuid() && peer.Uid != 0 {
			ipc.FD(fd).Close()
			continue
		}
		go d.attend(ipc.Serve(ipc.FD(fd), d, 0))
	}
}

func (d *door) attend(visitor *ipc.Server) {
	d.mu.Lock()
	d.visitors[visitor] = struct{}{}
	d.mu.Unlock()
	visitor.Wait()
	d.mu.Lock()
	delete(d.visitors, visitor)
	d.mu.Unlock()
}

func (d *door) Invoke(call *ipc.Call) (ipc.Message, error) {
	select {
	case <-d.mount.started:
	case <-d.ended:
		if call.Op != opAwaitEnd {
			return nil, ipc.ErrGone
		}
	}
	switch call.Op {
	case opEnter:
		return ipc.Handle(call, d.enter)
	case opWriteBack:
		return nil, d.mount.writeBack()
	case gatewayproto.OpSettle:
		return nil, d.mount.gateway.Call(gatewayproto.OpSettle, nil, nil)
	case gatewayproto.OpRelease:
		return ipc.Handle(call, func(file *fsproto.Cursor) (ipc.Message, error) { return nil, d.mount.gateway.Call(call.Op, file, nil) })
	case opAwaitEnd:
		return nil, d.awaitEnd()
	case opDisconnect:
		return nil, d.mount.disconnectSoon()
	case opSave:
		return nil, d.mount.save()
	case gatewayproto.OpLosses:
		return d.mount.losses(), nil
	case opGiveUp:
		d.mount.giveUp()
		return nil, nil
	}
	return nil, ipc.ErrUnknownOp
}

func (d *door) enter(credential *sealedproto.Credential) (ipc.Message, error) {
	defer clear(credential.Text)
	err := d.mount.volume.Verify(credential)
	if !d.mount.isAttached() { // its tasks are about to stop
		return nil, ipc.ErrGone
	}
	if err != nil {
		return nil, err
	}
	d.wasVisited.Store(true)
	invitation, err := d.mount.volume.Invite()
	if err != nil {
		return nil, err
	}
	return new(invitation.Release()), nil
}

func (d *door) awaitEnd() error {
	if isClosed(d.ended) { // perhaps without ever having had a gateway
		return d.outcome
	}
	if err := d.mount.disconnectSoon(); err != nil {
		return err
	}
	select {
	case <-d.mount.served:
	case <-d.ended:
	case <-time.After(exitTimeout):
		return ipc.Explain(unix.EBUSY, fmt.Sprintf("%s is unmounted, but its gateway has not ended yet.\n"+
			"  The volume stays unlocked until the gateway ends, or until process %d gets SIGTERM", d.mount.Point, os.Getpid()))
	}
	select {
	case <-d.ended:
	case <-d.mount.isBehind:
		if !isClosed(d.mount.givenUp) && d.mount.save() != nil && !isClosed(d.mount.isOver) {
			return ipc.Explain(unix.EBUSY, fmt.Sprintf("%s is unmounted, but the volume has changes that it cannot save yet, and waits for its store.\n"+
				"  To give them up, run 'tfs unmount --force' on it", d.mount.Point))
		}
	}
	<-d.ended
	return d.outcome
}

// close gives visitors a moment to hear the outcome.
func (d *door) close(outcome error) {
	_ = os.Remove(filepath.Join(d.mount.Host.State, d.mount.Point.socketName()))
	d.outcome = outcome
	close(d.ended)
	for deadline := time.Now().Add(5 * time.Second); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		d.mu.Lock()
		left := len(d.visitors)
		d.mu.Unlock()
		if left == 0 {
			return
		}
	}
}
