package sandbox

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/landlock-lsm/go-landlock/landlock"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/internal/filter"
	"github.com/trustedfs/trustedfs/kernel/internal/isolation"
)

// staging is where the new root is put together. Any directory that is sure to
// exist will do, and the loader was started through this one.
const staging = "/proc"

// enterEmptyRoot leaves the loader in a read-only root that holds nothing but what
// the task was given, and changes its directories' Host paths to where they now are.
func enterEmptyRoot(task *control.Task) error {
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return explainRefusal(fmt.Errorf("changing mounts: %w", err), true)
	}
	trees := map[string]int{} // by mount point
	for i := range task.Directories {
		directory, attributes := &task.Directories[i], uint64(unix.MOUNT_ATTR_NODEV|unix.MOUNT_ATTR_NOEXEC)
		if !directory.Writable {
			attributes |= unix.MOUNT_ATTR_RDONLY
		}
		tree, err := isolation.DetachedCopy(directory.Host, attributes)
		if err != nil {
			return fmt.Errorf("directory %s: %w", directory.Host, err)
		}
		directory.Host = "/" + strconv.Itoa(i)
		trees[directory.Host] = tree
	}
	for _, shown := range task.Shown {
		var err error
		if trees[shown], err = isolation.DetachedCopy(shown, unix.MOUNT_ATTR_RDONLY); err != nil {
			return fmt.Errorf("showing %s: %w", shown, err)
		}
	}
	if err := unix.Mount("tmpfs", staging, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "mode=0700"); err != nil {
		return fmt.Errorf("mounting an empty root: %w", err)
	}
	for _, target := range slices.Sorted(maps.Keys(trees)) {
		if err := attach(trees[target], staging+filepath.Clean("/"+target)); err != nil {
			return fmt.Errorf("mounting %s: %w", target, err)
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

func attach(tree int, target string) error {
	defer unix.Close(tree)
	// If the mount point cannot be made, the mount below reports the failure.
	if _ = os.MkdirAll(filepath.Dir(target), 0o700); unix.Faccessat(tree, ".", unix.F_OK, 0) == unix.ENOTDIR {
		_ = unix.Mknod(target, unix.S_IFREG, 0)
	} else {
		_ = unix.Mkdir(target, 0o700)
	}
	return unix.MoveMount(tree, "", unix.AT_FDCWD, target, unix.MOVE_MOUNT_F_EMPTY_PATH)
}

// restrict gives up every privilege for good, unless the task confines itself.
func restrict(task *control.Task, execKey uint64) error {
	// From Linux 5.14 these counts start at zero in a user namespace. Root is exempt from RLIMIT_NPROC.
	if err := errors.Join(lowerLimit(unix.RLIMIT_NPROC, maxThreads), lowerLimit(unix.RLIMIT_SIGPENDING, maxQueuedSignals)); err != nil {
		return err
	}
	if task.Allow&control.POSIX != 0 {
		// RLIMIT_CORE does not stop a dump into a pipe. The programs that this task starts are readable, so Linux would
		// dump them.
		if err := os.WriteFile("/proc/self/coredump_filter", []byte("0"), 0); !errors.Is(err, os.ErrNotExist) {
			return err
		}
		return nil
	}
	if err := applyLandlock(task); err != nil {
		return fmt.Errorf("applying Landlock: %w", err)
	}
	if err := isolation.DropCapabilities(0); err != nil {
		return fmt.Errorf("dropping Linux capabilities: %w", err)
	}
	if err := filter.Install(rulesFor(task, execKey), unix.EPERM, 0); err != nil {
		return fmt.Errorf("installing the system call filter: %w", err)
	}
	return nil
}

// applyLandlock repeats what the empty root and the namespaces already ensure,
// as far as the host's kernel can.
func applyLandlock(task *control.Task) error {
	var rules []landlock.Rule
	for _, directory := range task.Directories {
		if directory.Writable {
			rules = append(rules, landlock.RWDirs(directory.Host))
		} else {
			rules = append(rules, landlock.RODirs(directory.Host))
		}
	}
	for _, shown := range task.Shown {
		if info, err := os.Stat(shown); err == nil && info.IsDir() {
			rules = append(rules, landlock.RODirs(shown))
		} else {
			rules = append(rules, landlock.RWFiles(shown).WithIoctlDev()) // for a device; the mount keeps a file from changing
		}
	}
	if task.Allow&control.Network != 0 {
		return errors.Join(landlock.V6.BestEffort().RestrictPaths(rules...), landlock.V6.BestEffort().RestrictScoped())
	}
	return landlock.V6.BestEffort().Restrict(rules...)
}
