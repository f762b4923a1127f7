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

// These are the calls on a mount's control socket, beside [gatewayproto.OpSettle], [gatewayproto.OpRelease] and [gatewayproto.OpLosses].
const (
	// opInvite checks a credential that could open the volume. Credential → FD: an invitation to the system.
	opInvite = 1 | ipc.NeedsRead
	// opWriteBack brings the volume up to date with the kernel. Empty → Empty.
	opWriteBack = 2 | ipc.NeedsRead
	// opAwaitEnd returns how the mount has ended. Empty → Empty.
	opAwaitEnd = 4 | ipc.NeedsRead
	// opSave does what opWriteBack does, and then makes all changes durable and anchored. Empty → Empty.
	opSave = 8 | ipc.NeedsRead
	// opGiveUp lets a mount that was unmounted end although it cannot save. Empty → Empty.
	opGiveUp = 9 | ipc.NeedsRead
	// opDisconnect cuts off the copies of a mount that was unmounted. It fails with EBUSY while one is in use. Empty → Empty.
	opDisconnect = 15 | ipc.NeedsRead
)

// A controlSocket is a mount's socket in the state directory. It accepts only the mount's own user and root.
type controlSocket struct {
	ipc.Refusal
	mount *Mount

	ended   chan struct{}
	outcome error
	mu      sync.Mutex
	clients map[*ipc.Server]struct{}

	wasUsed atomic.Bool // by a command that uses the volume, since the idle timer last looked
}

// withAddress makes a socket, and gives use the address of a name in the state directory. The address leads through /proc,
// because the length of a socket's path is limited.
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

// socketName holds the process id, because an earlier mount at the same point may still be ending.
func (p Point) socketName() string { return p.fileName(fmt.Sprint(os.Getpid(), ".socket")) }

func listen(m *Mount) (*controlSocket, error) {
	s := &controlSocket{mount: m, ended: make(chan struct{}), clients: map[*ipc.Server]struct{}{}, Refusal: ipc.Refusal{Err: ipc.ErrNoParts}}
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
		go s.accept(listener)
	}
	return s, err
}

func (s *controlSocket) accept(listener ipc.FD) {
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
		go s.track(ipc.Serve(ipc.FD(fd), s, 0))
	}
}

func (s *controlSocket) track(client *ipc.Server) {
	s.mu.Lock()
	s.clients[client] = struct{}{}
	s.mu.Unlock()
	client.Wait()
	s.mu.Lock()
	delete(s.clients, client)
	s.mu.Unlock()
}

func (s *controlSocket) Invoke(call *ipc.Call) (ipc.Message, error) {
	select {
	case <-s.mount.started:
	case <-s.ended:
		if call.Op != opAwaitEnd {
			return nil, ipc.ErrGone
		}
	}
	switch call.Op {
	case opInvite:
		return ipc.Handle(call, s.invite)
	case opWriteBack:
		return nil, s.mount.writeBack()
	case gatewayproto.OpSettle:
		return nil, s.mount.gateway.Call(gatewayproto.OpSettle, nil, nil)
	case gatewayproto.OpRelease:
		return ipc.Handle(call, func(file *fsproto.Cursor) (ipc.Message, error) { return nil, s.mount.gateway.Call(call.Op, file, nil) })
	case opAwaitEnd:
		return nil, s.awaitEnd()
	case opDisconnect:
		return nil, s.mount.disconnectSoon()
	case opSave:
		return nil, s.mount.save()
	case gatewayproto.OpLosses:
		return s.mount.losses(), nil
	case opGiveUp:
		s.mount.giveUp()
		return nil, nil
	}
	return nil, ipc.ErrUnknownOp
}

func (s *controlSocket) invite(credential *sealedproto.Credential) (ipc.Message, error) {
	defer clear(credential.Text)
	err := s.mount.volume.Verify(credential)
	if !s.mount.isAttached() { // the mount's tasks are about to stop
		return nil, ipc.ErrGone
	}
	if err != nil {
		return nil, err
	}
	s.wasUsed.Store(true)
	invitation, err := s.mount.volume.Invite()
	if err != nil {
		return nil, err
	}
	return new(invitation.Release()), nil
}

func (s *controlSocket) awaitEnd() error {
	if isClosed(s.ended) { // perhaps without ever having had a gateway
		return s.outcome
	}
	if err := s.mount.disconnectSoon(); err != nil {
		return err
	}
	select {
	case <-s.mount.served:
	case <-s.ended:
	case <-time.After(exitTimeout):
		return ipc.Explain(unix.EBUSY, fmt.Sprintf("%s is unmounted, but its gateway has not ended yet.\n"+
			"  The volume stays unlocked until the gateway ends, or until process %d gets SIGTERM", s.mount.Point, os.Getpid()))
	}
	select {
	case <-s.ended:
	case <-s.mount.awaitsStore:
		if !isClosed(s.mount.givenUp) && s.mount.save() != nil && !isClosed(s.mount.savingEnded) {
			return ipc.Explain(unix.EBUSY, fmt.Sprintf("%s is unmounted, but the volume has changes that it cannot save yet, and waits for its store.\n"+
				"  To give up the changes, run 'tfs unmount --force' on the mount point", s.mount.Point))
		}
	}
	<-s.ended
	return s.outcome
}

// close gives the clients a moment to receive the outcome.
func (s *controlSocket) close(outcome error) {
	_ = os.Remove(filepath.Join(s.mount.Host.State, s.mount.Point.socketName()))
	s.outcome = outcome
	close(s.ended)
	for deadline := time.Now().Add(5 * time.Second); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		s.mu.Lock()
		left := len(s.clients)
		s.mu.Unlock()
		if left == 0 {
			return
		}
	}
}
