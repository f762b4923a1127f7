package store

import (
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A time-out is counted in steps of silence, and not by a clock, which also runs while the system
// is stopped and while a slow store is at work.
const (
	stepsPerTimeout = 16
	// stallSteps of silence make a volume report that it is waiting.
	stallSteps = stepsPerTimeout / 4
	// maxSteps bounds a call to a block server that only claims to be at work.
	maxSteps = 120 * stepsPerTimeout
)

// watch makes a call, which times out once the store has been silent for patience times the time-out.
func (c *connection) watch(server *ipc.Cap, patience int, op ipc.Op, request, reply ipc.Message) error {
	var steps, silent int
	var seen blockproto.Count
	step := c.timeout/stepsPerTimeout + 1
	setSilent := func(now int) {
		if was := silent >= stallSteps; was != (now >= stallSteps) {
			c.noteStall(!was)
		}
		silent = now
	}
	defer setSilent(0)
	count := func() bool {
		steps++
		setSilent(silent + 1)
		return silent < patience*stepsPerTimeout && steps < maxSteps
	}
	return server.CallWhile(step, func() bool {
		if !count() {
			return false
		}
		var monitor *ipc.Cap
		var activity blockproto.Count
		c.locked(func() { monitor = c.grant.server })
		if monitor.CallWhile(step, count, blockproto.OpActivity, nil, &activity) == nil && activity != seen {
			if seen = activity; steps > 1 { // the first answer has nothing to differ from
				setSilent(0)
				c.progress.Add(1)
			}
		}
		return true
	}, op, request, reply)
}
