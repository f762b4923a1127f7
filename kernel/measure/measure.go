// Package measure is the supervisor's event log, which lists the trusted programs that the supervisor has started.
//
// Sealed memory and verifiers trust the log as far as they trust the supervisor that wrote it. Of this module, the
// package may import only ipc.
package measure

import (
	"crypto/sha256"
	"io"
	"os"

	"github.com/trustedfs/trustedfs/ipc"
)

// A Digest is a SHA-256 hash.
type Digest [sha256.Size]byte

// File measures a program.
func File(name string) (digest Digest, err error) {
	file, err := os.Open(name)
	if err != nil {
		return digest, err
	}
	defer file.Close()
	hash := sha256.New()
	_, err = io.Copy(hash, file)
	return Digest(hash.Sum(nil)), err
}

// An Event is one measured component.
type Event struct {
	Name   string
	Digest Digest
}

// The names of events.
const (
	Supervisor = "supervisor"
	Unconfined = "supervisor without sandboxes"
	Manifest   = "manifest"
	TaskPrefix = "task "
)

// Events come in the order in which their components were started.
type Events []Event

// Wire implements [ipc.Message].
func (e *Events) Wire(c *ipc.Codec) {
	ipc.List(c, e, func(event *Event, c *ipc.Codec) {
		c.String(&event.Name)
		c.Array(event.Digest[:])
	})
}

// A Log is what a server with MeasuredClients learns of each client. The log comes as the selector with which the
// supervisor derives the client's capability: SelectorPrefix, followed by the marshalled Log.
type Log struct {
	Events Events
	// ForTask says that the client is the last event. Otherwise it is whoever owns the system.
	ForTask bool
}

// SelectorPrefix marks a selector that holds a [Log]. No path begins with it.
const SelectorPrefix = "\x00"

// Wire implements [ipc.Message].
func (l *Log) Wire(c *ipc.Codec) {
	l.Events.Wire(c)
	c.Bool(&l.ForTask)
}
