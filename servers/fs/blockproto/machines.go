//go:build !minimal

package blockproto

import (
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
)

// The calls about other machines' lines. A block server has them if it answers [OpHasLines].
//
// An [OpOpen] that is [Resumed] for another session closes the store and opens it again. A session moves to another
// line in this way.
const (
	// OpLoadLine presents one state for reading by [OpReadAt], and makes sure that it is durable. Label → Loaded.
	OpLoadLine = 27 | ipc.NeedsRead
	// OpTransactionAt is [OpTransaction] for a state that OpLoadLine has presented. TransactionAt → Count.
	OpTransactionAt = 28 | ipc.NeedsRead
	// OpSurvey looks for new commits in the store. It reads no file unless another writer's files have changed. Empty →
	// Survey.
	OpSurvey = 29 | ipc.NeedsRead
	// OpForget makes the next checkpoint stop keeping files for a machine, until that machine commits again. Machine →
	// Empty.
	OpForget = 30 | ipc.NeedsWrite
)

// ErrLineGone reports that the files of a state have been removed, or have not arrived. Replacing the block server
// would not help.
const ErrLineGone = syscall.EREMCHG

// TransactionAt is the request of [OpTransactionAt].
type TransactionAt struct {
	Line  Label
	Index Count
}

// Wire implements [ipc.Message].
func (t *TransactionAt) Wire(c *ipc.Codec) {
	t.Line.Wire(c)
	t.Index.Wire(c)
}

// Wire implements [ipc.Message].
func (m *Machine) Wire(c *ipc.Codec) { ipc.Number(c, m) }

// A Survey is the block server's unverified report of what else the store holds.
type Survey struct {
	// Lines are the ends of the lines that have arrived, and that the present state does not descend from.
	Lines      []Line
	Missing    Count // how many files of the present state are missing
	IsArriving bool
	// Delivered changes whenever more of another machine's files has arrived.
	Delivered uint64
	Machines  []Heard
}

// A Line is the last commit of a line.
type Line struct {
	Label
	Missing Count // how many of its files are missing
}

// Heard is the time of a machine's last write, in seconds since 1970.
type Heard struct {
	Machine Machine
	At      int64
}

// Wire implements [ipc.Message].
func (s *Survey) Wire(c *ipc.Codec) {
	ipc.List(c, &s.Lines, func(l *Line, c *ipc.Codec) {
		l.Wire(c)
		l.Missing.Wire(c)
	})
	s.Missing.Wire(c)
	c.Bool(&s.IsArriving)
	ipc.Number(c, &s.Delivered)
	ipc.List(c, &s.Machines, func(h *Heard, c *ipc.Codec) {
		h.Machine.Wire(c)
		ipc.Number(c, &h.At)
	})
}

// Covers reports whether l is other, or a later label of the same writer.
func (l Label) Covers(other Label) bool {
	return l.Writer == other.Writer && l.Sequence >= other.Sequence
}
