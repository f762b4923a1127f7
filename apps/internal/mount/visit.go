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

// Doors is running mounts, as another command sees them.
type Doors struct {
	state   string
	systems []running.System
}

func findDoors(state string, matches func(running.System) bool) Doors {
	systems, _ := running.List(state) // a volume that is in use after all is refused by its lock
	return Doors{state, slices.DeleteFunc(systems, func(s running.System) bool { return s.Mount == nil || !matches(s) })}
}

// DoorsOf returns the mounts of a store, whose path has no links.
func DoorsOf(state, store string) Doors {
	return findDoors(state, func(s running.System) bool { return string(s.Store) == store })
}

func (d Doors) knock(m *running.Mount) (*ipc.Cap, error) {
	fd, err := connect(d.state, m.Socket)
	if err != nil {
		return nil, err
	}
	return ipc.Adopt(fd)
}

func (d Doors) call(m *running.Mount, op ipc.Op, request, reply ipc.Message) error {
	door, err := d.knock(m)
	if err != nil {
		return err
	}
	defer door.Close()
	return door.Call(op, request, reply)
}

// HaveHost reports whether other commands can work through one of the mounts.
func (d Doors) HaveHost() bool { return d.host() >= 0 }

func (d Doors) host() int {
	return slices.IndexFunc(d.systems, func(s running.System) bool { return s.Mount.Hosts })
}

// Enter proves the credential, has the mounts write back, and returns an
// invitation to the system. It returns none if the caller is to open the volume itself.
func (d Doors) Enter(options system.Options) (*ipc.Cap, error) {
	if !d.HaveHost() {
		return nil, nil
	}
	host := d.systems[d.host()]
	switch {
	case options.Mode != sealedproto.ModeRead && options.Mode != sealedproto.ModeWrite:
		if !Point(host.Mount.Point).IsMounted() { // it is starting or ending, and the volume's lock decides
			return nil, nil
		}
		return nil, ipc.Explain(unix.EBUSY, fmt.Sprintf("the volume is mounted at %s; unmount it first", host.Mount.Point))
	case host.NoSandbox && !options.NoSandbox:
		return nil, errors.New("the volume is mounted with --no-sandbox, so this command needs that too")
	}
	var invitation ipc.FD
	err := d.call(host.Mount, opEnter, &options.Credential, &invitation)
	if isEnding(err) {
		if err := d.call(host.Mount, opAwaitEnd, nil, nil); errors.Is(err, unix.EBUSY) {
			return nil, err
		}
		return nil, nil // opening the volume tells whether it is free
	}
	if err != nil {
		return nil, err
	}
	if err := d.WriteBack(""); err != nil {
		invitation.Close()
		return nil, err
	}
	return ipc.Adopt(invitation)
}

// Settle returns once the mounts show all changes so far. One that is ending needs none.
func (d Doors) Settle() {
	for _, mounted := range d.systems {
		_ = d.call(mounted.Mount, gatewayproto.OpSettle, nil, nil)
	}
}

// WriteBack has all the mounts but one write back.
func (d Doors) WriteBack(except Point) error {
	for _, mounted := range d.systems {
		if point := Point(mounted.Mount.Point); point != except {
			if err := d.call(mounted.Mount, opWriteBack, nil, nil); err != nil && !isEnding(err) {
				return fmt.Errorf("writing back %s: %w", point, err)
			}
		}
	}
	return nil
}

func isEnding(err error) bool {
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ECONNREFUSED) || errors.Is(err, ipc.ErrGone)
}

// Dropped names the files of the mounts that lack what was written to them, if there are any.
func (d Doors) Dropped() (dropped error) {
	for _, mounted := range d.systems {
		var losses gatewayproto.Losses
		if d.call(mounted.Mount, gatewayproto.OpLosses, nil, &losses) == nil && losses.DroppedErr() != nil { // one that is ending tells its own
			dropped = gatewayproto.JoinLines(dropped, fmt.Errorf("in %s, %w", mounted.Mount.Point, losses.DroppedErr()))
		}
	}
	return dropped
}

// Mounted returns those that are in the mount table.
func (d Doors) Mounted() (mounts []*running.Mount) {
	for _, mounted := range d.systems {
		if Point(mounted.Mount.Point).IsMounted() {
			mounts = append(mounts, mounted.Mount)
		}
	}
	return mounts
}

// Release has the mounts let go of a file that no program uses. One that cannot only keeps it busy.
func (d Doors) Release(file fsproto.FileNumber) {
	for _, mounted := range d.systems {
		_ = d.call(mounted.Mount, gatewayproto.OpRelease, &fsproto.Cursor{File: file}, nil)
	}
}
