package ipc

import "sync"

// Lanes lends out capabilities of one server, or what holds them, so that calls can overlap.
// It lends the one that came back last, whose server thread is still awake.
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

// Take waits for a lane, and is not overtaken.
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
