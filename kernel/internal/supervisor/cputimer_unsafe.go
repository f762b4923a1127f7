package supervisor

import (
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A cpuTimer signals the supervisor each time another process has run for an interval.
type cpuTimer int32

const noTimer cpuTimer = -1

// sigevent is struct sigevent, whose zero way of notifying is SIGEV_SIGNAL.
type sigevent struct {
	_      uint64
	signal int32
	_      [52]byte
}

func newCPUTimer(pid int, interval time.Duration, signal syscall.Signal) (cpuTimer, error) {
	const schedulerClock = 2
	clock := ^pid<<3 | schedulerClock // as clock_getcpuclockid(3) makes it
	event := sigevent{signal: int32(signal)}
	var timer cpuTimer
	_, _, errno := unix.Syscall(unix.SYS_TIMER_CREATE, uintptr(clock),
		uintptr(unsafe.Pointer(&event)), uintptr(unsafe.Pointer(&timer)))
	if errno != 0 {
		return noTimer, errno
	}
	period := unix.NsecToTimespec(int64(interval))
	setting := unix.ItimerSpec{Interval: period, Value: period}
	_, _, errno = unix.Syscall6(unix.SYS_TIMER_SETTIME, uintptr(timer), 0, uintptr(unsafe.Pointer(&setting)), 0, 0, 0)
	if errno != 0 {
		return timer, errno
	}
	return timer, nil
}

func (t cpuTimer) delete() {
	if t != noTimer {
		_, _, _ = unix.Syscall(unix.SYS_TIMER_DELETE, uintptr(t), 0, 0)
	}
}
