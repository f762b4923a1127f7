package ipc

import (
	"time"

	"golang.org/x/sys/unix"
)

// timeoutSteps is how many waits a time-out is cut into. While this process is stopped or its
// machine is paused, the clock runs on, but only one of the waits runs out.
const timeoutSteps = 16

// A waitLimit bounds a wait. The zero value waits for ever.
type waitLimit struct {
	interval    time.Duration
	keepWaiting func() bool // called after each interval
	began       time.Time   // the start of the current interval
}

// sleep returns once one of watched has an event. A spurious wake-up does not restart the interval.
func (l *waitLimit) sleep(watched []unix.PollFd) error {
	for {
		var left *unix.Timespec
		if l.interval > 0 {
			if isOver := time.Since(l.began) >= l.interval; isOver && !l.began.IsZero() && !l.keepWaiting() {
				return ErrTimeout
			} else if isOver {
				l.began = time.Now()
			}
			left = new(unix.NsecToTimespec(int64(max(l.interval-time.Since(l.began), 0))))
		}
		ready, err := unix.Ppoll(watched, left, nil)
		if ready > 0 {
			return nil
		}
		if err != nil && err != unix.EINTR {
			return ErrGone
		}
	}
}

// CallWithin is [Cap.Call] for a server that may stall. Time in which the caller could not run
// hardly counts. After [ErrTimeout] the capability is dead, because a late reply would answer the wrong call.
func (c *Cap) CallWithin(timeout time.Duration, op Op, request, reply Message) error {
	steps := 0
	return c.CallWhile((timeout+timeoutSteps-1)/timeoutSteps, func() bool { steps++; return steps < timeoutSteps }, op, request, reply)
}

// CallWhile is [Cap.CallWithin] for a caller that decides for itself what a stall is. After each interval without a
// reply, CallWhile calls keepWaiting, and times out if keepWaiting returns false. keepWaiting must not use c.
func (c *Cap) CallWhile(interval time.Duration, goOn func() bool, op Op, request, reply Message) error {
	return c.call(waitLimit{interval: interval, keepWaiting: goOn}, op, request, reply)
}
