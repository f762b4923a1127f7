// Package stage times the stages of page faults and opens.
//
// The timers lie in one window that the trusted tasks of a system share with
// whoever booted it. They only ever add to it, and nothing that they do depends on
// what they read there. While the timers are off, each costs two loads.
package stage

import (
	"math/bits"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// A Stage is one part of the work. Those that a comment puts inside another are counted in both.
type Stage int

// The stages.
const (
	Fault      Stage = iota // provider or region mapper: from taking a fault to its end
	Evict                   // provider, inside Fault: making room among the mapped pages
	Map                     // provider, inside Fault: installing pages in the app
	Operation               // fs server: one operation on the cache, with all that it brings in
	Walk                    // inside Operation: names, inodes and the path to the parent
	Buffer                  // inside Operation: taking blocks into the cache, and others out
	StoreRead               // fs server: a call to the block server
	Open                    // fs server: decrypting and authenticating blocks
	Seal                    // fs server: encrypting a batch
	StoreWrite              // fs server: handing a batch or a commit to the block server

	// Count is the number of stages.
	Count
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

// Use has this process count in t.
func (t *Timers) Use() { current.Store(t) }

// A Moment is a reading of the monotonic clock, or 0 while the timers are off.
type Moment int64

// origin ties Go's fast clock to the one that all processes share.
var origin, originMoment = time.Now(), func() int64 {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // that clock always exists
	return now.Nano()
}()

func now() int64 { return originMoment + int64(time.Since(origin)) }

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
	return ended
}

// RunFor switches the timers on for a time, or off if that is 0.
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
