package console

import (
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// SIG_DFL and SIG_IGN, as struct sigaction holds them.
const (
	standard = 0
	ignored  = 1
)

// withHandler does what package signal cannot: Go keeps its own handler for a signal that was once asked for.
func withHandler(number syscall.Signal, handler uint64, do func()) {
	const maskSize = 8
	action, before := [4]uint64{handler}, [4]uint64{}
	_, _, _ = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(number), uintptr(unsafe.Pointer(&action)), uintptr(unsafe.Pointer(&before)), maskSize, 0, 0)
	do()
	_, _, _ = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(number), uintptr(unsafe.Pointer(&before)), 0, maskSize, 0, 0)
}

// raise has a signal take its standard effect on this command. With isForJob, the other commands of a script or
// a pipeline get it too, as they would from the user's terminal were that not raw.
//
// After SIGTSTP it returns once the command is continued, or at once if no shell could do that, where SIGSTOP
// would leave it stopped for good.
func raise(number syscall.Signal, isForJob bool) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var only, before unix.Sigset_t
	only.Val[0] = 1 << (number - 1)
	withHandler(number, standard, func() {
		// The signal is pending before the others get theirs, so a shell that continues them at once cancels it too.
		// None of these calls can fail.
		_ = unix.PthreadSigmask(unix.SIG_BLOCK, &only, &before)
		_ = unix.Tgkill(unix.Getpid(), unix.Gettid(), number)
		if isForJob {
			_ = unix.Kill(0, number)
		}
		_ = unix.PthreadSigmask(unix.SIG_SETMASK, &before, nil)
	})
}

// signalRestOfJob is [raise] for the others alone.
func signalRestOfJob(number syscall.Signal) {
	withHandler(number, ignored, func() { _ = unix.Kill(0, number) }) // this process is in the group
}
