package mount

import (
	"cmp"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/ipc"
)

// Remount changes whether a mount can be written to, and whether programs in it can be run. Once Remount has made a mount
// read-only, all changes are saved.
func (p Point) Remount(state string, options Options) error {
	mounts := findMounts(state, func(s running.System) bool { return string(s.Mount.Point) == string(p) && !s.Mount.IsDetached })
	switch {
	case !p.IsMounted():
		return fmt.Errorf("no volume is mounted at %s", p)
	case !isRoot():
		return errors.New("only root can remount")
	case len(mounts.systems) == 0:
		return fmt.Errorf("the mount at %s has another state directory; name that directory with the option state=DIR", p)
	case mounts.systems[0].Mount.IsReadOnly && !options.ReadOnly:
		return fmt.Errorf("the volume at %s was opened for reading only; unmount it, and mount it again", p)
	}
	mounted := mounts.systems[0].Mount
	if options.ReadOnly { // save first, so that a volume that cannot be saved stays writable
		if err := mounts.call(mounted, opSave, nil, nil); err != nil {
			return fmt.Errorf("%s stays writable, because the volume cannot be saved: %w", p, err)
		}
	}
	if err := unix.Mount("", string(p), "", options.flags()|unix.MS_REMOUNT, ""); errors.Is(err, unix.EBUSY) {
		return ipc.Explain(unix.EBUSY, fmt.Sprintf("%s is busy: a program has a file open for writing there", p))
	} else if err != nil || !options.ReadOnly {
		return err
	}
	return cmp.Or(mounts.call(mounted, opSave, nil, nil), mounts.Dropped())
}
