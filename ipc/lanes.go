package ipc

import "sync"

// Lanes lends out capabilities of one server, or what holds them, so that calls can overlap.
// It lends the one that came back last, whose server thread is still awake.
type Lanes[T comparable] struct {
	mu       sync.Mutex
	returned sync.Cond
	idle     []T
}

// Put adds a lane, or gives one back.
func (l *Lanes[T]) Put(lane T) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.idle = append(l.idle, lane)
	l.returned.Signal()
}

// Take waits for a lane.
func (l *Lanes[T]) Take() (lane T) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(l.idle) == 0 {
		if l.returned.L == nil {
			l.returned.L = &l.mu
		}
		l.returned.Wait()
	}
	lane, l.idle = l.idle[len(l.idle)-1], l.idle[:len(l.idle)-1]
	return lane
}
