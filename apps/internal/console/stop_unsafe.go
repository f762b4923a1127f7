package console

import (
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// stopAsByTerminal returns once the command is continued, or at once if no shell could do that. SIGSTOP would stop it
// even then. Go keeps its handler for a signal that was once asked for, so the default is put back here.
func stopAsByTerminal() {
	const maskSize = 8
	var standard, handler [4]uint64 // struct sigaction, whose zero handler is SIG_DFL
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	_, _, _ = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(unix.SIGTSTP), uintptr(unsafe.Pointer(&standard)), uintptr(unsafe.Pointer(&handler)), maskSize, 0, 0)
	_ = unix.Tgkill(unix.Getpid(), unix.Gettid(), unix.SIGTSTP)
	_, _, _ = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(unix.SIGTSTP), uintptr(unsafe.Pointer(&handler)), 0, maskSize, 0, 0)
}
