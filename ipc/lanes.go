package ipc

import "sync"

// Lanes is a pool of capabilities of one server, or of values that hold them, so that calls can overlap. Each member of
// the pool is a lane. The pool hands out the lane that came back last, whose server thread is still awake.
type Lanes[T comparable] struct {
	mu      sync.Mutex
	idle    []T
	waiting []chan T // oldest first
}

// Put adds a lane, or gives one back.
func (l *Lanes[T]) Put(lane T) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.waiting) == 0 {
		l.idle = append(l.idle, lane)
		return
	}
	l.waiting[0] <- lane
	l.waiting = l.waiting[1:]
}

// Take waits for a free lane. Callers are served in the order of their arrival.
func (l *Lanes[T]) Take() (lane T) {
	l.mu.Lock()
	if last := len(l.idle) - 1; last >= 0 {
		defer l.mu.Unlock()
		lane, l.idle = l.idle[last], l.idle[:last]
		return lane
	}
	turn := make(chan T, 1)
	l.waiting = append(l.waiting, turn)
	l.mu.Unlock()
	return <-turn
}
