// Package silence times calls to a task that reaches storage.
//
// A time-out is counted in steps without activity. A clock would also run while the system is stopped, and while slow
// storage is at work.
//
// The task is hostile, and the trusted servers rely on this package to bound every wait. Of this module, it may import
// only ipc.
package silence

import (
	"time"

	"github.com/trustedfs/trustedfs/ipc"
)

const (
	// minSteps make up a time-out, and no step is longer than maxStep.
	minSteps = 16
	maxStep  = 2 * time.Second
	// stallSteps of silence are a stall.
	stallSteps = 4
	// maxTimeouts bounds a call to a task that only claims to be at work.
	maxTimeouts = 120
	// SyncTimeouts is how many time-outs a disk may need to store all that came before a sync.
	SyncTimeouts = 4
)

// Steps cuts a time-out into equal parts.
func Steps(timeout time.Duration) (step time.Duration, count int) {
	step = min(timeout/minSteps+1, maxStep)
	return step, max(int(timeout/step), minSteps)
}

// A Watch is safe for concurrent use.
type Watch struct {
	Timeout time.Duration
	// Monitor returns a capability that is free for the call Activity. That call's answer,
	// of 32 bits, changes whenever the storage has done something.
	Monitor  func() *ipc.Cap
	Activity ipc.Op

	OnStall    func(began bool)
	OnProgress func() // may be nil
}

type activity uint32

func (a *activity) Wire(c *ipc.Codec) { ipc.Number(c, a) }

// Call calls server, and times out once the storage has been silent for the given number of time-outs.
func (w *Watch) Call(server *ipc.Cap, timeouts int, op ipc.Op, request, reply ipc.Message) error {
	var steps, silent int
	var seen activity
	step, perTimeout := Steps(w.Timeout)
	setSilent := func(now int) {
		if was := silent >= stallSteps; was != (now >= stallSteps) {
			w.OnStall(!was)
		}
		silent = now
	}
	defer setSilent(0)
	count := func() bool {
		steps++
		setSilent(silent + 1)
		return silent < timeouts*perTimeout && steps < maxTimeouts*perTimeout
	}
	return server.CallWhile(step, func() bool {
		if !count() {
			return false
		}
		var now activity
		if w.Monitor().CallWhile(step, count, w.Activity, nil, &now) != nil || now == seen {
			return true
		}
		if seen = now; steps > 1 { // the first answer has nothing to differ from
			if setSilent(0); w.OnProgress != nil {
				w.OnProgress()
			}
		}
		return true
	}, op, request, reply)
}
