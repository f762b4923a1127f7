//go:build !minimal

package stage

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
)

// A Kind says what an [Event] is about, and so what its code is.
type Kind uint8

// The kinds. Each is a bit, by which it is switched on.
const (
	Timed     Kind = 1 << iota // a [Stage], while the timers are on too
	Called                     // an [ipc.Op], from sending it until its reply
	Served                     // an [ipc.Op] at its server
	Requested                  // the opcode of a FUSE request
	Accessed                   // an [Access]
)

// An Access is something that is done to a file.
type Access uint16

// The accesses.
const (
	Opens Access = iota
	Creates
	Stats
	SetsAttributes
	Removes
	Renames
	Lists
	Reads
	Writes
	PagesIn
	PagesOut
	Truncates
	Syncs
)

// A Subject is the file of an [Access]. Its numbers are the volume's.
type Subject struct {
	File, Directory uint64
	Offset, Length  uint64 // for an access to the whole file, 0 and its size
	Created         int64  // if not 0, tells the file from an earlier file with its number
	IsDirectory     bool
}

// An Event is one piece of work, and is logged at its end.
type Event struct {
	Began, Ended Moment
	Kind         Kind
	Code         uint16
	Where        [16]byte // the component that has served a call, and otherwise the task
	Subject      Subject
}

const logSlots = 1 << 17

// A Log is the content of a second window: a ring of the latest events. Any task that shares it can write anything there.
type Log struct {
	until atomic.Int64 // a lease, as for the timers
	kinds atomic.Uint32
	next  atomic.Uint64
	slots [logSlots]struct {
		serial atomic.Uint64 // the event's number plus one, once it is written
		event  Event
	}
}

// A sink is where this process logs, and under which name.
type sink struct {
	*Log
	task [16]byte
}

var (
	currentSink atomic.Pointer[sink]
	serverNames sync.Map // [16]byte by *ipc.Server
)

func nameOf(text string) (name [16]byte) {
	copy(name[:], text)
	return name
}

// Use makes this process log its events in l, under the given name.
func (l *Log) Use(task string) {
	currentSink.Store(&sink{l, nameOf(task)})
	ipc.Observe(callObserver{})
}

// NameServer makes the log record the calls that server answers, under the component's name.
func NameServer(server *ipc.Server, component string) { serverNames.Store(server, nameOf(component)) }

// RunFor switches some kinds on for a time, and all others off.
func (l *Log) RunFor(lease time.Duration, kinds Kind) {
	l.until.Store(now() + int64(lease))
	l.kinds.Store(uint32(kinds))
}

// Begin returns the start of an event, or 0 while its kind is off.
func (k Kind) Begin() Moment {
	s := currentSink.Load()
	if s == nil || Kind(s.kinds.Load())&k == 0 {
		return 0
	}
	at := now()
	if at > s.until.Load() {
		s.kinds.Store(0)
	}
	return Moment(at)
}

// End logs an event.
func (k Kind) End(began Moment, code uint16) {
	if began != 0 {
		s := currentSink.Load()
		s.add(&Event{Began: began, Ended: Moment(now()), Kind: k, Code: code, Where: s.task})
	}
}

// Note logs an access.
func (a Access) Note(subject Subject) {
	if at := Accessed.Begin(); at != 0 {
		currentSink.Load().add(&Event{Began: at, Ended: at, Kind: Accessed, Code: uint16(a), Subject: subject})
	}
}

func (s Stage) log(began, ended Moment) {
	if to := currentSink.Load(); to != nil && Kind(to.kinds.Load())&Timed != 0 {
		to.add(&Event{Began: began, Ended: ended, Kind: Timed, Code: uint16(s), Where: to.task})
	}
}

func (l *Log) add(event *Event) {
	serial := l.next.Add(1)
	slot := &l.slots[(serial-1)%logSlots]
	slot.serial.Store(0)
	slot.event = *event
	slot.serial.Store(serial)
}

type callObserver struct{}

func (callObserver) Begin() int64 { return int64((Called | Served).Begin()) }

func (callObserver) Called(began int64, op ipc.Op) {
	if Kind(currentSink.Load().kinds.Load())&Called != 0 {
		Called.End(Moment(began), uint16(op))
	}
}

func (callObserver) Served(began int64, op ipc.Op, by *ipc.Server) {
	ended := Moment(now())
	if name, isNamed := serverNames.Load(by); isNamed {
		currentSink.Load().add(&Event{Began: Moment(began), Ended: ended, Kind: Served, Code: uint16(op), Where: name.([16]byte)})
	}
}

// Len returns how many events have been logged so far.
func (l *Log) Len() uint64 { return l.next.Load() }

// Read returns the event with the given number. The event is not there while it is being written, or after the ring has
// overwritten it.
func (l *Log) Read(number uint64) (event Event, isThere bool) {
	slot := &l.slots[number%logSlots]
	isThere, event = slot.serial.Load() == number+1, slot.event
	return event, isThere && slot.serial.Load() == number+1
}
