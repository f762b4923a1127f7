// Package spans reads the log of package stage, and says which hop each moment of an operation has gone to.
//
// The unconfined tfs links it, and so does the benchmark app. Any task that holds the log can write nonsense into it,
// so the package bounds its work. Of the project it may import only package stage.
package spans

import (
	"bytes"

	"github.com/trustedfs/trustedfs/servers/stage"
)

// A Reader takes each event of a log once.
type Reader struct {
	*stage.Log
	Lost uint64 // events that were overwritten before they were read

	next    uint64
	stalled uint64 // the number of the event that was not there last time, plus one
}

// NewReader returns one that begins after the events so far.
func NewReader(log *stage.Log) *Reader { return &Reader{Log: log, next: log.Len()} }

// maxBacklog is more than a log holds, and bounds the work that a task can cause by writing nonsense.
const maxBacklog = 1 << 18

// maxWriters is how far behind the last event one can still be under way.
const maxWriters = 1 << 14

// Drain passes on the new events. It waits one turn for one that is still being written.
func (r *Reader) Drain(use func(*stage.Event)) {
	end := r.Len()
	if end < r.next || end-r.next > maxBacklog {
		r.Lost, r.next = r.Lost+min(end-r.next, maxBacklog), end
	}
	for ; r.next < end; r.next++ {
		event, isThere := r.Read(r.next)
		switch {
		case isThere && event.Ended >= event.Began:
			use(&event)
		case !isThere && end-r.next < maxWriters && r.stalled != r.next+1:
			r.stalled = r.next + 1
			return
		default:
			r.Lost++
		}
	}
}

// Where returns an event's component or task.
func Where(e *stage.Event) string { return string(bytes.TrimRight(e.Where[:], "\x00")) }
