//go:build !minimal

package stage

import (
	"math/bits"
	"sync/atomic"
	"time"
)

func (s Stage) String() string {
	return [Count]string{"fault", "evict", "map", "operation", "walk", "buffer", "store-read", "open", "seal", "store-write"}[s]
}

// Buckets is the size of a histogram. Bucket i counts the times from 2^(i-1) up to 2^i nanoseconds.
const Buckets = 40

// Timers is the content of the window.
type Timers struct {
	until  atomic.Int64 // a lease, so that a reader that is killed does not leave them on
	stages [Count]struct {
		nanoseconds atomic.Uint64
		buckets     [Buckets]atomic.Uint64
	}
}

var current atomic.Pointer[Timers]

// Use makes this process add its times to t.
func (t *Timers) Use() { current.Store(t) }

// Begin returns the start of a stage.
func Begin() Moment {
	if t := current.Load(); t != nil && t.until.Load() != 0 {
		return t.begin()
	}
	return 0
}

func (t *Timers) begin() Moment {
	at, until := now(), t.until.Load()
	if at > until {
		t.until.CompareAndSwap(until, 0)
	}
	return Moment(at)
}

// End counts the time since began, and returns the start of whatever follows.
func (s Stage) End(began Moment) Moment {
	if began == 0 {
		return 0
	}
	return s.end(began)
}

func (s Stage) end(began Moment) Moment {
	ended, timer := Moment(now()), &current.Load().stages[s]
	timer.nanoseconds.Add(uint64(ended - began))
	timer.buckets[min(bits.Len64(uint64(ended-began)), Buckets-1)].Add(1)
	s.log(began, ended)
	return ended
}

// RunFor switches the timers on for the time of the lease, or off if the lease is 0.
func (t *Timers) RunFor(lease time.Duration) {
	if lease == 0 {
		t.until.Store(0)
	} else {
		t.until.Store(now() + int64(lease))
	}
}

// A Histogram is what one timer has counted since the system was booted.
type Histogram struct {
	Total   time.Duration
	Buckets [Buckets]uint64
}

// Read returns a stage's histogram.
func (t *Timers) Read(s Stage) (h Histogram) {
	h.Total = time.Duration(t.stages[s].nanoseconds.Load())
	for i := range h.Buckets {
		h.Buckets[i] = t.stages[s].buckets[i].Load()
	}
	return h
}
