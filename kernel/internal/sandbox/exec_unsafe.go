package sandbox

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// execImage returns only if it fails.
func execImage(args, env []string, execKey uint64) error {
	argv, err := syscall.SlicePtrFromStrings(args)
	if err != nil {
		return err
	}
	envp, err := syscall.SlicePtrFromStrings(env)
	if err != nil {
		return err
	}
	var emptyPath byte
	_, _, errno := unix.RawSyscall6(unix.SYS_EXECVEAT, imageFD, uintptr(unsafe.Pointer(&emptyPath)),
		uintptr(unsafe.Pointer(&argv[0])), uintptr(unsafe.Pointer(&envp[0])), unix.AT_EMPTY_PATH, uintptr(execKey))
	return errno
}
