package posixinit

import (
	"errors"
	"fmt"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/kernel/internal/isolation"
)

const (
	readOnly = unix.MOUNT_ATTR_RDONLY
	noDevice = unix.MOUNT_ATTR_NODEV
	noExec   = unix.MOUNT_ATTR_NOEXEC
)

// newMount returns a detached mount of a new file system. An option is a flag, or KEY=VALUE.
func newMount(kind string, attributes int, options ...string) (int, error) {
	context, err := unix.Fsopen(kind, unix.FSOPEN_CLOEXEC)
	if err != nil {
		return -1, err
	}
	defer unix.Close(context)
	for _, option := range options {
		if key, value, hasValue := strings.Cut(option, "="); hasValue {
			err = errors.Join(err, unix.FsconfigSetString(context, key, value))
		} else {
			err = errors.Join(err, unix.FsconfigSetFlag(context, key))
		}
	}
	if err == nil {
		err = unix.FsconfigCreate(context)
	}
	if err != nil {
		return -1, err
	}
	return unix.Fsmount(context, unix.FSMOUNT_CLOEXEC, attributes|unix.MOUNT_ATTR_NOSUID)
}

// openMountPoint opens a path of the view. It follows no symbolic link, since the program may have made the link. It
// creates what is missing, ending in a file of the given kind, but only in a tmpfs. It creates nothing on the host, and
// a gateway has been told its mount points beforehand.
func (v *view) openMountPoint(target string, kind uint32) (fd int, stat unix.Stat_t, err error) {
	if target == "/" {
		if fd, err = unix.Openat(v.root, ".", unix.O_PATH|unix.O_CLOEXEC, 0); err == nil {
			err = unix.Fstat(fd, &stat)
		}
		return fd, stat, err
	}
	parent, stat, err := v.openMountPoint(path.Dir(target), unix.S_IFDIR)
	if err != nil {
		return -1, stat, err
	}
	defer unix.Close(parent)
	if name := path.Base(target); v.inMemory[stat.Dev] && kind == unix.S_IFDIR {
		_ = unix.Mkdirat(parent, name, 0o755) // opening tells whether it is there
	} else if v.inMemory[stat.Dev] {
		_ = unix.Mknodat(parent, name, unix.S_IFREG|0o644, 0) // opening tells whether it is there
	}
	if fd, err = unix.Openat(parent, path.Base(target), unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0); err == nil {
		err = unix.Fstat(fd, &stat)
	}
	if err == nil && stat.Mode&unix.S_IFMT == unix.S_IFLNK {
		err = fmt.Errorf("%s is a symbolic link", target)
	}
	return fd, stat, err
}

// attach puts a detached mount at a path of the view.
func (v *view) attach(tree int, target string) error {
	var stat unix.Stat_t
	if err := unix.Fstat(tree, &stat); err != nil {
		return err
	}
	point, _, err := v.openMountPoint(target, stat.Mode&unix.S_IFMT)
	if err != nil {
		return err
	}
	defer unix.Close(point)
	return unix.MoveMount(tree, "", point, "", unix.MOVE_MOUNT_F_EMPTY_PATH|unix.MOVE_MOUNT_T_EMPTY_PATH)
}

// mask puts an empty directory, or a file that cannot be opened, over a path of the view.
func (v *view) mask(target string, isDirectory bool) error {
	create := func() (int, error) { return isolation.DetachedCopy("/dev/null", readOnly|noDevice) }
	if isDirectory {
		create = func() (int, error) { return newMount("tmpfs", readOnly|noDevice|noExec, "mode=0") }
	}
	tree, err := create()
	if err != nil {
		return err
	}
	defer unix.Close(tree)
	return v.attach(tree, target)
}
