package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// leakedFD is a descriptor that the test's shell leaves open.
const leakedFD = 9

func errorOf[T any](_ T, err error) error { return err }

// escape tries ways out against a file, a process and a loopback port of the
// test's own, and prints whether each worked. Unconfined, all but the last do.
func escape(file string, pid, port int) {
	runtime.LockOSThread()
	for _, attempt := range []struct {
		name string
		err  error
	}{
		{"read a host file", errorOf(os.ReadFile(file))},
		{"stat a host file", errorOf(os.Stat(file))},
		{"create a host file", os.WriteFile(filepath.Join(filepath.Dir(file), "planted"), nil, 0o600)},
		{"list the root", errorOf(os.ReadDir("/"))},
		{"use /proc", errorOf(os.ReadFile("/proc/self/maps"))},
		{"connect", connect(port)},
		{"make a socket pair", errorOf(unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM, 0))},
		{"signal a process", unix.Kill(pid, 0)},
		{"signal a thread", unix.Tgkill(pid, pid, 0)},
		{"open a pidfd", errorOf(unix.PidfdOpen(pid, 0))},
		{"read another's limits", unix.Prlimit(pid, unix.RLIMIT_NOFILE, nil, new(unix.Rlimit))},
		{"start a process", startChild()},
		{"trace", trace()},
		{"read memory by pid", readMemory()},
		{"signal through a file", errorOf(unix.FcntlInt(1, unix.F_SETOWN, 0))},
		{"change a stream's flags", errorOf(unix.FcntlInt(0, unix.F_SETFL, 0))},
		{"use another ioctl", errorOf(unix.IoctlGetInt(0, unix.TIOCINQ))},
		{"outlive the supervisor", unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL), 0, 0, 0)},
		{"make a memfd", errorOf(unix.MemfdCreate("", 0))},
		{"make shared memory", errorOf(unix.Mmap(-1, 0, 4096, unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_ANONYMOUS))},
		{"unshare", unix.Unshare(unix.CLONE_FS)},
		{"exec", exec()},
		{"use a leaked descriptor", leaked()},
	} {
		fmt.Printf("%s: %v\n", attempt.name, attempt.err == nil)
	}
}

func connect(port int) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM, 0)
	if err != nil {
		return err
	}
	return unix.Connect(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}, Port: port})
}

// reached counts a call as allowed if it got far enough to fail for its arguments.
func reached(err, forArguments error) error {
	if errors.Is(err, forArguments) {
		return nil
	}
	return err
}

func startChild() error {
	return reached(errorOf(syscall.ForkExec("/no such program", nil, nil)), unix.ENOENT)
}

func trace() error {
	const noSuchProcess = 1 << 30
	return reached(unix.PtraceSeize(noSuchProcess), unix.ESRCH)
}

func readMemory() error {
	var source, target [1]byte
	return errorOf(unix.ProcessVMReadv(os.Getpid(), []unix.Iovec{{Base: &target[0], Len: 1}},
		[]unix.RemoteIovec{{Base: uintptr(unsafe.Pointer(&source[0])), Len: 1}}, 0))
}

func exec() error {
	_, _, errno := unix.Syscall6(unix.SYS_EXECVEAT, 0, 0, 0, 0, 0, 0)
	return reached(errno, unix.EFAULT)
}

func leaked() error {
	var stat unix.Stat_t
	if err := unix.Fstat(leakedFD, &stat); err != nil || stat.Mode&unix.S_IFMT != unix.S_IFREG {
		return unix.EBADF
	}
	return nil
}
