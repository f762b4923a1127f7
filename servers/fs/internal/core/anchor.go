package core

import (
	"fmt"
	"sync"
	"time"

	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// anchorDelay lets many commits share one move of the anchor.
const anchorDelay = 500 * time.Millisecond

// An anchor moves the volume's anchor after each commit has become durable. If the anchor moved first, a crash would
// look like a rollback.
type anchor struct {
	advance func(sealedproto.State) error
	reread  func() (sealedproto.State, error) // returns what any reader has anchored
	moving  sync.Mutex                        // taken before mu

	mu       sync.Mutex
	durable  sealedproto.State
	anchored sealedproto.State
	lags     bool // the anchor must still move; set at first too, so that sealed memory learns that the store was accepted
	timer    *time.Timer
	stopped  bool
}

// follow notes that state is durable.
func (a *anchor) follow(state sealedproto.State) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.durable, a.lags = state, true
	a.schedule()
}

func (a *anchor) schedule() {
	if a.timer != nil || a.stopped {
		return
	}
	a.timer = time.AfterFunc(anchorDelay, func() {
		a.mu.Lock()
		a.timer = nil
		a.mu.Unlock()
		_ = a.catchUp() // catchUp schedules another try, and any caller that waits gets the error itself
	})
}

// catchUp returns once all that was durable before is anchored.
func (a *anchor) catchUp() error {
	a.moving.Lock()
	defer a.moving.Unlock()
	a.mu.Lock()
	state, lags := a.durable, a.lags && !a.stopped
	a.mu.Unlock()
	if !lags {
		return nil
	}
	err := a.advance(state)
	a.mu.Lock()
	defer a.mu.Unlock()
	if err != nil {
		a.schedule()
		return fmt.Errorf("moving the anchor: %w", err)
	}
	a.anchored, a.lags = state, a.durable != state
	return nil
}

func (a *anchor) states() (durable, anchored sealedproto.State) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.durable, a.anchored
}

func (a *anchor) stop() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.stopped = true
}
