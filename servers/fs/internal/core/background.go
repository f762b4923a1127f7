package core

import (
	"time"
)

// tick is the longest that a change waits for its commit to begin.
const tick = 3 * time.Second

// background is the state of the goroutine that flushes and commits. It sleeps
// while all is in a checkpoint.
type background struct {
	wake     chan struct{}
	timer    *time.Timer
	ticking  bool // guarded by the volume's lock
	stopping chan struct{}
}

func newBackground() background {
	b := background{wake: make(chan struct{}, 1), timer: time.NewTimer(tick), stopping: make(chan struct{})}
	b.timer.Stop()
	return b
}

// stopWork returns once the goroutine has ended its work.
func (b *background) stopWork() { b.stopping <- struct{}{} }

func (b *background) keepTicking() {
	if !b.ticking {
		b.ticking = true
		b.timer.Reset(tick)
	}
}

// noteChange counts a change and schedules its commit. Once [Open] has returned, the caller must hold the volume's
// lock.
func (v *Volume) noteChange() {
	v.changed++
	v.keepTicking()
	if v.needsWork(&v.cache) {
		v.wakeUp()
	}
}

func (b *background) wakeUp() {
	select {
	case b.wake <- struct{}{}:
	default:
	}
}

func (v *Volume) needsWork(c *cache) bool { return c.needsFlush() || v.journal.isLarge() }

// work flushes and commits in the background. It drops errors: what failed stays dirty, and a caller that needs the
// data saved tries again and gets the error.
func (v *Volume) work() {
	for seen := uint64(0); ; {
		select {
		case <-v.wake:
			_ = v.probeStore(freeing, 0)
			_ = v.flushWhile(v.needsWork)
		case <-v.timer.C:
			before := seen
			if seen = v.onTick(seen); seen == before && v.rekey() {
				v.mu.Lock()
				seen = v.changed // rekeying does not end the idleness
				v.keepTicking()
				v.mu.Unlock()
			}
		case <-v.stopping:
			return
		}
	}
}

// onTick commits, with a checkpoint if nothing has changed since the last tick.
func (v *Volume) onTick(seen uint64) (changed uint64) {
	v.flushing.Lock()
	defer v.flushing.Unlock()
	v.mu.Lock()
	changed, v.ticking = v.changed, false
	v.mu.Unlock()
	wanted := wantTransaction
	if changed == seen {
		wanted = wantCheckpoint
	}
	if v.save(wanted) != nil || v.journalBytes > 0 || v.store.IsWaiting() {
		v.mu.Lock()
		defer v.mu.Unlock()
		v.keepTicking()
	}
	return changed
}
