//go:build !minimal

package store

import (
	"cmp"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/silence"
)

const (
	// maxDeaths bounds the block servers that one read, or the opening of a volume, may see die.
	maxDeaths = 8
	// Between two block servers lies a pause that doubles from the first to the longest.
	firstPause, maxPause = 5 * time.Millisecond, 2 * time.Second
)

// An outage lasts from a failure until another block server has taken over, and if a change has
// failed, until a commit has succeeded too. Callers wait for its end for one time-out.
type outage struct {
	cause        error // nil outside an outage
	isDown       bool  // there is no block server to call
	isUnwritable bool
	isOverdue    bool // callers have waited long enough
	isReachable  bool // the last block server has taken over, if only to fail again
	pause        time.Duration
	ended        chan struct{}

	failure error // set once the store has failed for good
	refusal error // why a change was refused, as for lack of room; a commit that succeeds clears it
	stalls  int   // calls that have long been silent

	// These count the attempts to start a new block server. skipPause ends the pause before the next attempt.
	attemptsBegun, attemptsEnded int
	skipPause                    chan struct{}

	deaths          int       // block servers that have died while the volume opens
	changeTimeouts  int       // how many time-outs a change may take
	lastFailedRetry time.Time // when a new block server failed a read as its predecessor had

	changed  chan struct{} // is closed and replaced when any of the above changes
	observer func()        // nil until the volume is open
	reported fsproto.Health
	wasDown  bool // the value of isDown when the health was last reported
}

// An interruption is the failure of a change that may succeed once the block server has been replaced.
type interruption struct{ error }

func (i interruption) Unwrap() error { return i.error }

// isInterruption reports whether err comes from a store that is away, and not from one that is full or has failed for good.
func isInterruption(err error) bool {
	_, is := errors.AsType[interruption](err)
	return is
}

// unavailable returns the failure that a change would meet. The caller must hold the lock.
func (o *outage) unavailable() error {
	if o.failure == nil && o.isDown {
		return interruption{o.cause}
	}
	return o.failure
}

// Unavailable returns the failure that a change would meet without reaching a block server.
func (c *connection) Unavailable() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.unavailable()
}

// Lost fails once the store is known to lack the last commit.
func (c *connection) Lost() error {
	if err := c.Unavailable(); errors.Is(err, errReplaced) {
		return err
	}
	return nil
}

// keepsServer reports whether to keep the block server after err: it is still usable, and cannot be replaced now. While
// a volume opens there is nothing to save, so the user gets the error at once.
func (c *connection) keepsServer(err error) bool {
	return !isHangUp(err) && (c.renewal == nil || c.observer == nil)
}

func isHangUp(err error) bool { return errors.Is(err, ipc.ErrGone) || errors.Is(err, ipc.ErrTimeout) }

// noteFailedQuery reports whether the query is worth another attempt.
func (c *connection) noteFailedQuery(epoch int, err error, attempt int) bool {
	defer c.notifyObserver()
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case epoch != c.epoch:
	case isHangUp(err):
		c.giveUpServer(err)
	case c.keepsServer(err) || time.Since(c.lastFailedRetry) < c.watch.Timeout:
		return false
	case attempt > 1: // a bad sector, perhaps, for which the rest of the store need not wait
		c.lastFailedRetry = time.Now()
		return false
	default:
		c.giveUpServer(err)
	}
	return attempt < maxDeaths && (attempt == 1 || !errors.Is(err, ipc.ErrTimeout))
}

// noteFailedChange records a failed change, and returns the error for the caller. The caller must hold the lock.
func (c *connection) noteFailedChange(err error) error {
	if IsFull(err) || c.keepsServer(err) {
		c.endOutage()
		c.refusal = sanitize(err)
		return c.refusal
	}
	if errors.Is(err, ipc.ErrTimeout) { // it may be a disk whose syncs are just that slow
		c.changeTimeouts = silence.SyncTimeouts
	}
	c.isUnwritable = true
	c.giveUpServer(err)
	return c.unavailable()
}

// giveUpServer begins or continues an outage, and starts to replace the block server. The caller must hold the lock.
func (c *connection) giveUpServer(err error) {
	c.epoch++
	if c.cause == nil {
		c.ended = make(chan struct{})
		go c.countDown(c.ended, c.attemptsEnded)
	}
	c.isDown = true
	c.noteCause(err)
	go c.replaceServer()
}

// noteCause records why the store is unavailable, and whether that is final. The caller must hold the lock.
func (c *connection) noteCause(err error) {
	c.cause = sanitize(err)
	// A dead block server may not have let go of the store yet.
	isDeath := errors.Is(err, ipc.ErrGone) || errors.Is(err, syscall.EBUSY)
	if c.observer == nil {
		c.deaths++
	}
	if c.renewal == nil || errors.Is(err, errReplaced) || c.observer == nil && (!isDeath || c.deaths > maxDeaths) {
		c.failure = cmp.Or(c.failure, c.cause)
	}
}

// countDown marks the outage as overdue after one time-out. It does not count the time in which the first new block
// server makes progress, as on a slow link.
func (c *connection) countDown(ended chan struct{}, attemptsBefore int) {
	step, perTimeout := silence.Steps(c.watch.Timeout)
	for steps, seen := 0, c.progress.Load(); steps < perTimeout; {
		select {
		case <-ended:
			return
		case <-time.After(step):
		}
		before := seen
		c.locked(func() {
			if seen = c.progress.Load(); seen == before || c.attemptsEnded > attemptsBefore {
				steps++
			}
		})
	}
	c.locked(func() { c.isOverdue = c.isOverdue || c.ended == ended })
	c.notifyObserver()
}

// replaceServer goes on until a block server has taken over, or none ever can.
func (c *connection) replaceServer() {
	c.notifyObserver()
	for done := false; !done; c.notifyObserver() {
		c.hangUp()
		var pause time.Duration
		if c.locked(func() { pause, c.pause, done = c.pause, min(max(2*c.pause, firstPause), maxPause), c.failure != nil }); done {
			continue
		}
		select {
		case <-time.After(pause):
		case <-c.skipPause:
		}
		c.locked(func() { c.attemptsBegun++ })
		server, err := ipc.Replace(c.renewal)
		if err == nil {
			err = c.attach(server)
		}
		c.locked(func() {
			c.attemptsEnded++
			if done, c.isReachable = err == nil, err == nil; !done {
				c.noteCause(err)
			} else if c.isDown = false; !c.isUnwritable {
				c.endOutage()
			}
		})
	}
}

// endOutage resets the state of the outage. The caller must hold the lock.
func (o *outage) endOutage() {
	if o.cause != nil {
		close(o.ended)
	}
	o.cause, o.ended, o.isUnwritable, o.isOverdue, o.pause = nil, nil, false, false, 0
}

func (c *connection) noteStall(began bool) {
	c.locked(func() { c.stalls += map[bool]int{true: 1, false: -1}[began] })
	c.notifyObserver()
}

// awaitServer returns nil once there is a block server to call.
func (c *connection) awaitServer() error {
	for steps := 0; ; {
		c.mu.Lock()
		err, changed := c.unavailable(), c.changed
		// If a store fails only changes, one block server follows another, and each of them can serve reads.
		givesUp := c.failure != nil || c.isOverdue && (!c.isReachable || steps > 1)
		c.mu.Unlock()
		if err == nil || givesUp {
			return err
		}
		select {
		case <-changed:
		case <-time.After(maxPause):
			steps++
		}
	}
}

// CheckAgain looks for a store that callers have stopped waiting for, since it may just have come back.
func (c *connection) CheckAgain() {
	c.mu.Lock()
	defer c.mu.Unlock()
	var tooLate <-chan time.Time
	for earlier := c.attemptsBegun; c.isDown && c.isOverdue && c.failure == nil && c.attemptsEnded <= earlier; {
		if tooLate == nil {
			tooLate = time.After(2 * maxPause)
			select {
			case c.skipPause <- struct{}{}:
			default:
			}
		}
		changed := c.changed
		c.mu.Unlock()
		select {
		case <-changed:
		case <-tooLate:
			earlier = -1
		}
		c.mu.Lock()
	}
}

// Retry repeats attempt, which changes the store, for as long as an outage interrupts it and may yet end in time.
// A full store gets a second attempt if a checkpoint may free what was removed.
func (c *connection) Retry(attempt func() error) error {
	for {
		mayFree, err := c.hasLines && !c.WantsCheckpoint(), attempt()
		if mayFree && IsFull(err) {
			err = attempt()
		}
		var isOverdue bool
		if c.locked(func() { isOverdue = c.isOverdue }); isOverdue || !isInterruption(err) {
			return err
		}
		if err := c.awaitServer(); err != nil {
			return err
		}
	}
}

// AwaitsCommit reports that a block server has taken over, and that only a commit can end the outage.
func (c *connection) AwaitsCommit() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.isUnwritable && !c.isDown
}

// Health returns the state, its cause, and whether callers still wait.
func (c *connection) Health() fsproto.Health {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.health()
}

// HasFailure reports that something has failed since the last commit.
func (c *connection) HasFailure() bool { return c.Health().Cause != nil }

// IsWaiting reports that the store has failed, but may yet recover.
func (c *connection) IsWaiting() bool { return c.Health().State == fsproto.Waiting }

func (c *connection) health() fsproto.Health {
	switch {
	case c.failure != nil:
		return fsproto.Health{State: fsproto.Failed, Cause: c.failure}
	case c.cause != nil:
		return fsproto.Health{State: fsproto.Waiting, Cause: c.cause, Blocks: !c.isOverdue}
	case c.refusal != nil:
		return fsproto.Health{State: fsproto.Waiting, Cause: c.refusal}
	case c.stalls > 0:
		return fsproto.Health{State: fsproto.Waiting, Cause: errStalled, Blocks: true}
	}
	return fsproto.Health{}
}

var errStalled = fmt.Errorf("%w: the store does not answer", syscall.EIO)

// Observe makes the connection call observer, with no lock held, whenever the health changes. From now on, outages are
// waited out.
func (c *connection) Observe(observer func()) { c.locked(func() { c.observer = observer }) }

// notifyObserver wakes the waiting callers and tells the observer. Call it after each change of the outage.
func (c *connection) notifyObserver() {
	c.mu.Lock()
	now, observer := c.health(), c.observer
	hasChanged := now != c.reported || c.isDown != c.wasDown
	if c.reported, c.wasDown = now, c.isDown; hasChanged || now.State != fsproto.Healthy {
		close(c.changed)
		c.changed = make(chan struct{})
	}
	c.mu.Unlock()
	if hasChanged && observer != nil {
		observer()
	}
}
