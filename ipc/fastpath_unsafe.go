//go:build !minimal

package ipc

import (
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The system calls in this file bypass Go's scheduler. Each returns at once, at its time limit, or when a signal comes.

func rawPoll(watched []unix.PollFd, limit time.Duration) (ready bool) {
	timeout := unix.NsecToTimespec(int64(limit))
	n, _, errno := unix.RawSyscall6(unix.SYS_PPOLL,
		uintptr(unsafe.Pointer(&watched[0])), uintptr(len(watched)), uintptr(unsafe.Pointer(&timeout)), 0, 0, 0)
	return errno == 0 && n > 0
}

// affinity returns the CPUs that the thread may use. The set is empty if the machine has more CPUs than a set can hold.
func affinity() (allowed unix.CPUSet) {
	_, _, _ = unix.RawSyscall(unix.SYS_SCHED_GETAFFINITY, 0, unsafe.Sizeof(allowed), uintptr(unsafe.Pointer(&allowed)))
	return allowed
}

func currentProcessor() processor {
	var cpu uint32
	_, _, _ = unix.RawSyscall(unix.SYS_GETCPU, uintptr(unsafe.Pointer(&cpu)), 0, 0)
	return processor(cpu + 1)
}

func futexWait(word *atomic.Uint32, while uint32, limit time.Duration) {
	const wait = 0
	timeout := unix.NsecToTimespec(int64(limit))
	_, _, _ = unix.RawSyscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), wait, uintptr(while), uintptr(unsafe.Pointer(&timeout)), 0, 0)
}

func futexWake(word *atomic.Uint32) {
	const wake = 1
	_, _, _ = unix.RawSyscall(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), wake, 1)
}

func mailboxIn(window Window) *mailbox {
	return (*mailbox)(unsafe.Pointer(&window[:unsafe.Sizeof(mailbox{})][0]))
}

func (m *mailbox) close() {
	if m != nil {
		Window(unsafe.Slice((*byte)(unsafe.Pointer(m)), mailboxSize)).Close()
	}
}
