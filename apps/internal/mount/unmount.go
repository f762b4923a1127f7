package mount

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
	"github.com/trustedfs/trustedfs/ipc"
)

func hasGuests(state string, host running.System) bool {
	systems, _ := running.List(state) // the caller has just read the list without an error
	return slices.ContainsFunc(systems, func(s running.System) bool {
		return string(s.Store) == string(host.Store) && (s.Mount == nil || !s.Mount.Hosts)
	})
}

// Unmount returns once the volume is saved and the mount's tasks are gone. A volume that cannot be saved stays mounted
// unless force is set, in which case the error says what is lost. Not even force cuts off a program that uses the volume.
func (p Point) Unmount(state string, force bool) error {
	mounts := findMounts(state, func(s running.System) bool { return string(s.Mount.Point) == string(p) })
	isMounted := p.IsMounted()
	// An earlier mount of this point may still wait for its store, or be in use elsewhere.
	// A mount that another program has just unmounted may not have said so yet.
	if isDetached := func(s running.System) bool { return s.Mount.IsDetached }; isMounted {
		mounts.systems = slices.DeleteFunc(mounts.systems, isDetached)
	} else if first := slices.IndexFunc(mounts.systems, isDetached); first >= 0 {
		mounts.systems = mounts.systems[first:]
	}
	switch {
	case len(mounts.systems) > 0:
	case isMounted:
		return cmp.Or(p.Detach(false), fmt.Errorf("%s is unmounted, but it was a bind mount, or its command was killed or is another user's, so tfs cannot tell whether all changes were saved", p))
	default:
		return fmt.Errorf("no volume is mounted at %s", p)
	}
	mounted := mounts.systems[0].Mount
	if mounted.Hosts && hasGuests(state, mounts.systems[0]) {
		return ipc.Explain(unix.EBUSY, fmt.Sprintf("%s is busy: another mount or command works through it, and the volume stays mounted.\n"+
			"  'tfs status' on the store shows which one", p))
	}
	socket, err := mounts.dial(mounted)
	if !isMounted && isEnding(err) {
		return fmt.Errorf("no volume is mounted at %s", p)
	}
	if err != nil {
		return err
	}
	defer socket.Close()
	process, err := unix.PidfdOpen(mounted.PID, 0)
	if err != nil {
		return fmt.Errorf("the mount's process: %w", err)
	}
	defer unix.Close(process)
	lost, err := p.saveAndDetach(socket, isMounted, force)
	if err != nil {
		return err
	}
	err = socket.Call(opAwaitEnd, nil, nil)
	if socket.Close(); errors.Is(err, unix.EBUSY) {
		return gatewayproto.JoinLines(err, lost)
	}
	for ready := 0; ready < 1; {
		ready, _ = unix.Ppoll([]unix.PollFd{{Fd: int32(process), Events: unix.POLLIN}}, nil, nil)
	}
	return cmp.Or(lost, err)
}

// saveAndDetach saves first, because unmounting would not report a failure. An answer also proves that the mount has accepted this user.
func (p Point) saveAndDetach(socket *ipc.Cap, isMounted, force bool) (lost, err error) {
	failure := socket.Call(opSave, nil, nil)
	if errors.Is(failure, unix.ENOSYS) { // the mount was made before an upgrade
		failure = socket.Call(opWriteBack, nil, nil)
	}
	if !isMounted && errors.Is(failure, ipc.ErrGone) { // the mount is just ending by itself, and opAwaitEnd tells how
		return nil, nil
	}
	var losses gatewayproto.Losses
	_ = socket.Call(gatewayproto.OpLosses, nil, &losses) // this fails only if the mount has ended, or was made before an upgrade
	if failure != nil && !force {
		return nil, fmt.Errorf("%s %s, because the volume cannot be saved: %w\n"+
			"  Unmount again once the store works. To give up the unsaved changes, run 'tfs unmount --force' on it",
			p, map[bool]string{true: "stays mounted", false: "is unmounted, but its tasks go on running"}[isMounted], failure)
	}
	if isMounted {
		if err := p.checkUnused(); err != nil {
			return nil, err
		}
		if err := p.Detach(false); err != nil {
			return nil, err
		}
	}
	// This comes before giving up, which cannot be undone. Any other failure means that the mount has ended, or is from before an upgrade.
	if err := socket.Call(opDisconnect, nil, nil); errors.Is(err, unix.EBUSY) {
		return nil, gatewayproto.JoinLines(err, losses.DroppedErr())
	}
	if failure == nil {
		return losses.DroppedErr(), nil
	}
	_ = socket.Call(opGiveUp, nil, nil) // this fails only if the mount has ended by itself
	return losses.GivenUp(string(p), failure), nil
}
