package ipc

import (
	"time"

	"golang.org/x/sys/unix"
)

// timeoutSteps is how many waits a time-out is cut into. While this process is stopped or its
// machine is paused, the clock runs on, but only one of the waits runs out.
const timeoutSteps = 16

// A waitLimit bounds a wait. The zero value does not.
type waitLimit struct {
	interval    time.Duration
	keepWaiting func() bool // is asked after each interval
	began       time.Time   // this one
}

// sleep returns once one of watched has an event. Waking up for nothing does not begin the interval again.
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

// CallWhile is [Cap.CallWithin] for a caller that has its own idea of a stall. After each
// interval without a reply it calls keepWaiting, which must not use c, and times out if that says no.
func (c *Cap) CallWhile(interval time.Duration, goOn func() bool, op Op, request, reply Message) error {
	return c.call(waitLimit{interval: interval, keepWaiting: goOn}, op, request, reply)
}
