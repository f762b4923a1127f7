package spans

import (
	"cmp"
	"slices"
	"time"

	"github.com/trustedfs/trustedfs/servers/stage"
)

// The hops and stages that have fixed names. A call between two components is "call to" the second, both ways together.
const (
	Entering      = "entering the fault"
	Leaving       = "leaving the fault"
	CallToBlock   = "call to block"
	CallToUntimed = "call to a task without timers"
	BlockServer   = "block server"
	Unaccounted   = "unaccounted"
)

var stageNames = map[stage.Stage]string{
	stage.Walk: "finding the parent", stage.Buffer: "buffer", stage.Evict: "buffer", stage.StoreRead: "reading the store",
	stage.Open: "cryptography", stage.Map: "mapping",
}

// An Operation is the time in which a client has waited.
type Operation struct{ Began, Ended stage.Moment }

// A Share is the time that one hop or stage has taken.
type Share struct {
	Name string
	Time time.Duration
}

// Sorted returns events by their starts, each before those that it encloses.
func Sorted(events []stage.Event) []stage.Event {
	return slices.SortedFunc(slices.Values(events), func(a, b stage.Event) int {
		return cmp.Or(cmp.Compare(a.Began, b.Began), cmp.Compare(b.Ended, a.Ended))
	})
}

// Divide gives each moment of the operations to the innermost event. The operations must not overlap, and nothing else may
// have been going on. The shares come in the order in which they first occur, and what no timer covers comes last.
func Divide(operations []Operation, events []stage.Event) (shares []Share) {
	events = Sorted(events)
	var unaccounted time.Duration
	add := func(name string, from, to stage.Moment) {
		switch at := slices.IndexFunc(shares, func(s Share) bool { return s.Name == name }); {
		case to <= from:
		case name == Unaccounted:
			unaccounted += time.Duration(to - from)
		case at < 0:
			shares = append(shares, Share{name, time.Duration(to - from)})
		default:
			shares[at].Time += time.Duration(to - from)
		}
	}
	for _, operation := range operations {
		for len(events) > 0 && events[0].Began < operation.Began {
			events = events[1:]
		}
		count, _ := slices.BinarySearchFunc(events, operation.Ended, func(e stage.Event, end stage.Moment) int { return cmp.Compare(e.Began, end) })
		divide(operation, events[:count], add)
	}
	return append(shares, Share{Unaccounted, unaccounted})
}

func divide(operation Operation, events []stage.Event, add func(name string, from, to stage.Moment)) {
	before, after := Unaccounted, Unaccounted
	if len(events) > 0 && events[0].Kind == stage.Timed && stage.Stage(events[0].Code) == stage.Fault {
		before, after = Entering, Leaving
	}
	type level struct {
		name string
		end  stage.Moment
	}
	stack, now := []level{{before, operation.Ended}}, operation.Began
	runUntil := func(moment stage.Moment) {
		for ; ; stack = stack[:len(stack)-1] {
			top := stack[len(stack)-1]
			add(top.name, now, min(top.end, moment))
			if now = max(now, min(top.end, moment)); top.end > moment || len(stack) == 1 {
				return
			}
		}
	}
	for i := range events {
		runUntil(events[i].Began)
		outer := stack[len(stack)-1]
		stack = append(stack, level{nameOf(events[i:], outer.name), min(events[i].Ended, outer.end)})
		stack[0].name = after
	}
	runUntil(operation.Ended)
}

// nameOf names the time of the first event that no later one covers.
func nameOf(events []stage.Event, outer string) string {
	e := &events[0]
	switch {
	case e.Kind == stage.Timed:
		return cmp.Or(stageNames[stage.Stage(e.Code)], Unaccounted)
	case e.Kind == stage.Served && Where(e) == "block":
		return BlockServer
	case e.Kind != stage.Called:
		return Unaccounted
	}
	if served := Answer(events); served != nil {
		return "call to " + Where(served)
	}
	if outer == stageNames[stage.StoreRead] { // an untrusted task has no log
		return CallToBlock
	}
	return CallToUntimed
}

// Answer returns the event in which a server has answered the first one, a call, or nil. The events must be [Sorted].
func Answer(events []stage.Event) *stage.Event {
	call := &events[0]
	for i := 1; i < len(events) && events[i].Began <= call.Ended; i++ {
		if e := &events[i]; e.Kind == stage.Served && e.Code == call.Code && e.Ended <= call.Ended {
			return e
		}
	}
	return nil
}
