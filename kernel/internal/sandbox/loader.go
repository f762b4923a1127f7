package sandbox

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
)

const (
	maxThreads = 8192
	// Queued signals count against the user's limit too, and the user needs some for timers.
	maxQueuedSignals = 256
)

// RunLoaderIfAsked must be the first call in the supervisor's main. In a loader
// it does not return.
func RunLoaderIfAsked() {
	if os.Args[0] != loaderName {
		return
	}
	// Capabilities, the filter and the death signal belong to the thread that execs.
	runtime.LockOSThread()
	channel := os.NewFile(channelFD, "supervisor")
	err := unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL), 0, 0, 0)
	// This write fails if the supervisor died before the signal was set.
	if _, orphaned := channel.Write([]byte{0}); orphaned != nil {
		os.Exit(1)
	}
	if err == nil {
		err = load(channel)
	}
	_, _ = channel.Write(ipc.Marshal(&failure{err}))
	os.Exit(1)
}

// load returns only if it fails.
func load(channel io.Reader) error {
	encoded, err := io.ReadAll(channel)
	if err != nil {
		return err
	}
	var p plan
	if err := ipc.Unmarshal(encoded, &p); err != nil {
		return err
	}
	task := &p.task
	if p.confine && task.Allow&control.POSIX == 0 {
		if err := enterEmptyRoot(task); err != nil {
			return err
		}
	}
	for _, directory := range task.Directories {
		fd, err := unix.Open(directory.Host, unix.O_RDONLY|unix.O_DIRECTORY, 0)
		if err != nil {
			return fmt.Errorf("opening directory %q: %w", directory.Name, err)
		}
		task.Env = append(task.Env, ipc.InheritEntry(ipc.FD(fd), directory.Name))
	}
	if err := closeOthersOnExec(task); err != nil {
		return err
	}
	if err := setLimits(task); err != nil {
		return err
	}

	var random [8]byte
	_, _ = rand.Read(random[:]) // never fails
	execKey := binary.LittleEndian.Uint64(random[:])
	if p.confine {
		if err := restrict(task, execKey); err != nil {
			return err
		}
	}
	err = execImage(append([]string{filepath.Base(task.Binary)}, task.Args...), task.Env, execKey)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOEXEC) {
		return fmt.Errorf("%s is not a static executable for this machine, and a task sees no libraries "+
			"or interpreters.\n  Run it with --posix, or build a Go program with CGO_ENABLED=0", task.Binary)
	}
	return fmt.Errorf("executing %s: %w", task.Binary, err)
}

// closeOthersOnExec keeps from the task whatever descriptors the user's shell
// left open: they would be a way out of the sandbox.
func closeOthersOnExec(task *control.Task) error {
	if err := unix.CloseRange(channelFD, ^uint(0)>>32, unix.CLOSE_RANGE_CLOEXEC); err != nil {
		return fmt.Errorf("closing descriptors (this needs Linux 5.11): %w", err)
	}
	for _, entry := range task.Env {
		if fd, _, ok := ipc.ParseInheritEntry(entry); ok {
			if _, err := unix.FcntlInt(uintptr(fd), unix.F_SETFD, 0); err != nil {
				return fmt.Errorf("passing on %s: %w", entry, err)
			}
		}
	}
	return nil
}

func setLimits(task *control.Task) error {
	for resource, limit := range map[int]uint64{
		unix.RLIMIT_CORE:   0,
		unix.RLIMIT_NOFILE: task.Descriptors,
		// Address space is reserved well ahead of its use, so this only stops what
		// grows faster than the supervisor's check of resident memory.
		unix.RLIMIT_DATA: 2*task.Memory + 256<<20,
	} {
		if err := lowerLimit(resource, limit); err != nil {
			return err
		}
	}
	return nil
}

func lowerLimit(resource int, limit uint64) error {
	var host unix.Rlimit
	err := unix.Getrlimit(resource, &host)
	if limit = min(limit, host.Max); err == nil {
		err = unix.Setrlimit(resource, &unix.Rlimit{Cur: limit, Max: limit})
	}
	if err != nil {
		return fmt.Errorf("setting resource limit %d: %w", resource, err)
	}
	return nil
}
