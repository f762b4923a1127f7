// Package staging names the place inside a store where a restore puts the new store together.
//
// The tfs command relies on its names, and untrusted tasks call [Inherited]. It may import only ipc and vfs.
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

// Inherited returns a task's directory "store" as top. The result store is the staged store in top if isStaged is set, and
// otherwise top itself.
func Inherited(isStaged bool) (top, store vfs.Directory, err error) {
	fd, err := ipc.InheritedFD("store")
	if top = vfs.Directory(fd); err != nil || !isStaged {
		return top, top, err
	}
	staged, err := unix.Openat(int(fd), Name, unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	return top, vfs.Directory(staged), err
}
