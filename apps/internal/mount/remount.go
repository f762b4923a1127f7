package mount

import (
	"cmp"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/ipc"
)

// Remount changes whether a mount can be written to, and whether programs in it can be run. Once it has made one read-only, all is saved.
func (p Point) Remount(state string, options Options) error {
	doors := findDoors(state, func(s running.System) bool { return string(s.Mount.Point) == string(p) && !s.Mount.IsDetached })
	switch {
	case !p.IsMounted():
		return fmt.Errorf("no volume is mounted at %s", p)
	case !isRoot():
		return errors.New("only root can remount")
	case len(doors.systems) == 0:
		return fmt.Errorf("the mount at %s has another state directory; name that with the option state=DIR", p)
	case doors.systems[0].Mount.IsReadOnly && !options.ReadOnly:
		return fmt.Errorf("the volume at %s was opened for reading only; unmount it, and mount it again", p)
	}
	mounted := doors.systems[0].Mount
	if options.ReadOnly { // first, so that it stays writable if it cannot be saved
		if err := doors.call(mounted, opSave, nil, nil); err != nil {
			return fmt.Errorf("%s stays writable, because the volume cannot be saved: %w", p, err)
		}
	}
	if err := unix.Mount("", string(p), "", options.flags()|unix.MS_REMOUNT, ""); errors.Is(err, unix.EBUSY) {
		return ipc.Explain(unix.EBUSY, fmt.Sprintf("%s is busy: a program has a file open for writing there", p))
	} else if err != nil || !options.ReadOnly {
		return err
	}
	return cmp.Or(doors.call(mounted, opSave, nil, nil), doors.Dropped())
}
