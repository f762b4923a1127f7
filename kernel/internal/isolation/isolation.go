// Package isolation holds the steps that a task's sandbox and an unmodified program's sandbox have in common.
//
// Every sandbox depends on it. It runs before the confined program does, and so has no peer. It may import no other
// package of this module.
package isolation

import (
	"errors"

	"golang.org/x/sys/unix"
)

// Namespaces are the namespaces that a sandbox gets, and that nothing inside the sandbox may create.
const Namespaces = unix.CLONE_NEWUSER | unix.CLONE_NEWNS | unix.CLONE_NEWPID |
	unix.CLONE_NEWNET | unix.CLONE_NEWIPC | unix.CLONE_NEWUTS | unix.CLONE_NEWCGROUP

// DetachedCopy returns a copy of a host path, with all that is mounted below it.
func DetachedCopy(host string, attributes uint64) (int, error) {
	tree, err := unix.OpenTree(unix.AT_FDCWD, host, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_RECURSIVE)
	if err != nil {
		return -1, err
	}
	return tree, unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH|unix.AT_RECURSIVE, &unix.MountAttr{Attr_set: attributes | unix.MOUNT_ATTR_NOSUID})
}

// DropCapabilities leaves the calling thread only the Linux capabilities whose bits are in kept. Exec passes none of
// them on.
func DropCapabilities(kept uint32) error {
	// An empty bounding set keeps exec from giving the capabilities back to user 0.
	for capability := uintptr(0); ; capability++ {
		err := unix.Prctl(unix.PR_CAPBSET_DROP, capability, 0, 0, 0)
		if errors.Is(err, unix.EINVAL) && capability > 0 { // past the last capability
			break
		}
		if err != nil {
			return err
		}
	}
	sets := [2]unix.CapUserData{{Effective: kept, Permitted: kept}}
	return errors.Join(
		unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]),
		unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0),
	)
}
