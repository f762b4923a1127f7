// Package staging says where in a store its replacement is put together.
package staging

import (
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
)

// The names in a store's directory, or under its prefix.
const (
	Name = ".restoring"
	// ReplacedPrefix begins the name under which the old store is kept.
	ReplacedPrefix = ".replaced-"
)

// Inherited returns a task's directory "store", and that or the staged store in it.
func Inherited(isStaged bool) (top, store vfs.Directory, err error) {
	fd, err := ipc.InheritedFD("store")
	if top = vfs.Directory(fd); err != nil || !isStaged {
		return top, top, err
	}
	staged, err := unix.Openat(int(fd), Name, unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	return top, vfs.Directory(staged), err
}
