package sandbox

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/landlock-lsm/go-landlock/landlock"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/kernel/control"
)

// staging is where the new root is put together. Any directory that is sure to
// exist will do, and the loader was started through this one.
const staging = "/proc"

// enterEmptyRoot leaves the loader in a read-only root that holds nothing but
// the given directories, and changes their Host paths to where they now are.
func enterEmptyRoot(directories []control.Directory) error {
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return explainRefusal(fmt.Errorf("changing mounts: %w", err), true)
	}
	trees := make([]int, len(directories))
	for i, directory := range directories {
		var err error
		if trees[i], err = detachedCopy(directory); err != nil {
			return fmt.Errorf("directory %s: %w", directory.Host, err)
		}
	}
	if err := unix.Mount("tmpfs", staging, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "mode=0700"); err != nil {
		return fmt.Errorf("mounting an empty root: %w", err)
	}
	for i, tree := range trees {
		directories[i].Host = "/" + strconv.Itoa(i)
		target := staging + directories[i].Host
		if err := errors.Join(
			unix.Mkdir(target, 0o700),
			unix.MoveMount(tree, "", unix.AT_FDCWD, target, unix.MOVE_MOUNT_F_EMPTY_PATH),
			unix.Close(tree),
		); err != nil {
			return fmt.Errorf("mounting directory %q: %w", directories[i].Name, err)
		}
	}
	if err := errors.Join(
		unix.MountSetattr(unix.AT_FDCWD, staging, 0, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY}),
		unix.Chdir(staging),
		unix.PivotRoot(".", "."), // stacks the old root on top of the new one
		unix.Unmount(".", unix.MNT_DETACH),
		unix.Chdir("/"),
		unix.Sethostname([]byte("task")),
	); err != nil {
		return fmt.Errorf("entering an empty root: %w", err)
	}
	return nil
}

func detachedCopy(directory control.Directory) (int, error) {
	tree, err := unix.OpenTree(unix.AT_FDCWD, directory.Host, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_RECURSIVE)
	if err != nil {
		return -1, err
	}
	attributes := unix.MountAttr{Attr_set: unix.MOUNT_ATTR_NOSUID | unix.MOUNT_ATTR_NODEV | unix.MOUNT_ATTR_NOEXEC}
	if !directory.Writable {
		attributes.Attr_set |= unix.MOUNT_ATTR_RDONLY
	}
	return tree, unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH|unix.AT_RECURSIVE, &attributes)
}

// restrict gives up every privilege for good.
func restrict(task *control.Task, execKey uint64) error {
	// In its own user namespace these counts start at zero, whatever else the user runs.
	if err := errors.Join(lowerLimit(unix.RLIMIT_NPROC, maxThreads), lowerLimit(unix.RLIMIT_SIGPENDING, maxQueuedSignals)); err != nil {
		return err
	}
	if err := applyLandlock(task.Directories); err != nil {
		return fmt.Errorf("applying Landlock: %w", err)
	}
	if err := dropCapabilities(); err != nil {
		return fmt.Errorf("dropping Linux capabilities: %w", err)
	}
	if err := installFilter(task, execKey); err != nil {
		return fmt.Errorf("installing the system call filter: %w", err)
	}
	return nil
}

// applyLandlock repeats what the empty root and the namespaces already ensure,
// as far as the host's kernel can.
func applyLandlock(directories []control.Directory) error {
	var rules []landlock.Rule
	for _, directory := range directories {
		if directory.Writable {
			rules = append(rules, landlock.RWDirs(directory.Host))
		} else {
			rules = append(rules, landlock.RODirs(directory.Host))
		}
	}
	return landlock.V6.BestEffort().Restrict(rules...)
}

func dropCapabilities() error {
	// An empty bounding set keeps exec from giving them back to user 0.
	for capability := uintptr(0); ; capability++ {
		err := unix.Prctl(unix.PR_CAPBSET_DROP, capability, 0, 0, 0)
		if errors.Is(err, unix.EINVAL) && capability > 0 { // past the last one
			break
		}
		if err != nil {
			return err
		}
	}
	var none [2]unix.CapUserData
	return errors.Join(
		unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0]),
		unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0),
	)
}
