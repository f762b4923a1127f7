package mount

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// A List holds running mounts. Its methods call them on their control sockets.
type List struct {
	state   string
	systems []running.System
}

func findMounts(state string, matches func(running.System) bool) List {
	systems, _ := running.List(state) // if this misses a mount, the volume's lock still refuses a second writer
	return List{state, slices.DeleteFunc(systems, func(s running.System) bool { return s.Mount == nil || !matches(s) })}
}

// ListOf returns the running mounts of a store. The store's path must have no symbolic links.
func ListOf(state, store string) List {
	return findMounts(state, func(s running.System) bool { return string(s.Store) == store })
}

// A notListeningError sets the failure to reach a mount apart from the same errno in the mount's answer.
type notListeningError struct{ error }

func (e notListeningError) Unwrap() error { return e.error }

func (l List) dial(m *running.Mount) (*ipc.Cap, error) {
	fd, err := connect(l.state, m.Socket)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ECONNREFUSED) {
		return nil, notListeningError{err}
	}
	if err != nil {
		return nil, err
	}
	return ipc.Adopt(fd)
}

func (l List) call(m *running.Mount, op ipc.Op, request, reply ipc.Message) error {
	socket, err := l.dial(m)
	if err != nil {
		return err
	}
	defer socket.Close()
	return socket.Call(op, request, reply)
}

// HaveHost reports whether other commands can work through one of the mounts.
func (l List) HaveHost() bool { return l.host() >= 0 }

func (l List) host() int {
	return slices.IndexFunc(l.systems, func(s running.System) bool { return s.Mount.Hosts })
}

// RequestInvitation proves the credential, has the mounts write back, and returns an invitation to the hosting mount's
// system. It returns nil if the caller must open the volume itself.
func (l List) RequestInvitation(options system.Options) (*ipc.Cap, error) {
	if !l.HaveHost() {
		return nil, nil
	}
	host := l.systems[l.host()]
	switch {
	case options.Mode != sealedproto.ModeRead && options.Mode != sealedproto.ModeWrite:
		if !Point(host.Mount.Point).IsMounted() { // the mount is starting or ending, and the volume's lock decides
			return nil, nil
		}
		return nil, ipc.Explain(unix.EBUSY, fmt.Sprintf("the volume is mounted at %s; unmount it first", host.Mount.Point))
	case host.NoSandbox && !options.NoSandbox:
		return nil, errors.New("the volume is mounted with --no-sandbox, so this command needs that too")
	}
	var invitation ipc.FD
	err := l.call(host.Mount, opInvite, &options.Credential, &invitation)
	if isEnding(err) {
		if err := l.call(host.Mount, opAwaitEnd, nil, nil); errors.Is(err, unix.EBUSY) {
			return nil, err
		}
		return nil, nil // opening the volume tells whether it is free
	}
	if err != nil {
		return nil, err
	}
	if err := l.WriteBack(""); err != nil {
		invitation.Close()
		return nil, err
	}
	return ipc.Adopt(invitation)
}

// Settle returns once the mounts show all changes so far. It ignores failures, since only a mount that is ending fails.
func (l List) Settle() {
	for _, mounted := range l.systems {
		_ = l.call(mounted.Mount, gatewayproto.OpSettle, nil, nil)
	}
}

// WriteBack has every mount write back, except the one at the given point.
func (l List) WriteBack(except Point) error {
	for _, mounted := range l.systems {
		if point := Point(mounted.Mount.Point); point != except {
			if err := l.call(mounted.Mount, opWriteBack, nil, nil); err != nil && !isEnding(err) {
				return fmt.Errorf("writing back %s: %w", point, err)
			}
		}
	}
	return nil
}

func isEnding(err error) bool {
	return errors.As(err, new(notListeningError)) || errors.Is(err, ipc.ErrGone)
}

// Dropped returns an error that names the files whose write-back the volume has refused, or nil if there are none.
func (l List) Dropped() (dropped error) {
	for _, mounted := range l.systems {
		var losses gatewayproto.Losses
		if l.call(mounted.Mount, gatewayproto.OpLosses, nil, &losses) == nil && losses.DroppedErr() != nil { // a mount that is ending reports its losses itself
			dropped = gatewayproto.JoinLines(dropped, fmt.Errorf("in %s, %w", mounted.Mount.Point, losses.DroppedErr()))
		}
	}
	return dropped
}

// Mounted returns the mounts that are in the mount table.
func (l List) Mounted() (mounts []*running.Mount) {
	for _, mounted := range l.systems {
		if Point(mounted.Mount.Point).IsMounted() {
			mounts = append(mounts, mounted.Mount)
		}
	}
	return mounts
}

// Release has the mounts unpin a file that no program uses. If a mount fails to, the file merely stays busy.
func (l List) Release(file fsproto.FileNumber) {
	for _, mounted := range l.systems {
		_ = l.call(mounted.Mount, gatewayproto.OpRelease, &fsproto.Cursor{File: file}, nil)
	}
}
