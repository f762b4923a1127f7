//go:build !minimal

package fsproto

import (
	"hash/fnv"
	"slices"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// The calls about the lines of other machines. They need a capability for the whole volume. When the volume moves to
// another line, each open file stays the same file. A file that the new line lacks gives ESTALE.
const (
	// OpHistory lists the writers that the last commit descends from, from an index on. blockproto.Count → Writers.
	OpHistory = 76 | ipc.NeedsManage | ipc.NeedsRead
	// OpOpenLine returns a capability for reading any state that the store holds. sealedproto.State → FD.
	OpOpenLine = 77 | ipc.NeedsManage | ipc.NeedsRead
	// OpFollow moves the volume to a later state that has all of the volume's changes. It fails with EAGAIN if the move
	// needs a merge after all, and with EBUSY if the volume cannot move now. sealedproto.State → Empty.
	OpFollow = 78 | ipc.NeedsManage | ipc.NeedsRead
	// OpBeginMerge makes all other calls wait, and returns a draft. The draft begins as the given state, or as the
	// volume's own state if the given one is zero. Closing the draft before [OpEndMerge] leaves no trace of it.
	// sealedproto.State → Draft.
	OpBeginMerge = 79 | ipc.NeedsManage | ipc.NeedsRead | ipc.NeedsWrite
	// OpImportSnapshots gives a draft snapshots of another line. Import → Empty.
	OpImportSnapshots = 80 | ipc.NeedsManage | ipc.NeedsWrite
	// OpEndMerge makes a draft the volume's state. That state also descends from the given states, whose changes the
	// caller has copied. The volume's own state must be the draft's start or one of the given states. A failure ends
	// the draft too, and an empty list is a failure. States → Empty.
	OpEndMerge = 81 | ipc.NeedsManage | ipc.NeedsWrite
)

// Reached returns the last sequence of each writer.
func (l Writers) Reached() map[[16]byte]uint64 {
	reached := make(map[[16]byte]uint64, len(l))
	for _, w := range l {
		reached[w.Last.Writer] = max(reached[w.Last.Writer], w.Last.Sequence)
	}
	return reached
}

// Since follows the parents back from the last writer, and returns the list from the first known writer that it meets.
// All writers before that one are its ancestors. If no writer is known, the list lacks its beginning, and the result
// begins with a [Gap].
func (l Writers) Since(isKnown func(Writer) bool) Writers {
	wanted := l[len(l)-1].Last
	for i, w := range slices.Backward(l) {
		if w.Last == wanted && w != Gap() {
			if wanted = w.Parent; isKnown(w) {
				return l[i:]
			}
		}
	}
	return append(Writers{Gap()}, l...)
}

// States is a list of states.
type States []sealedproto.State

// Wire implements [ipc.Message].
func (l *States) Wire(c *ipc.Codec) { ipc.List(c, l, (*sealedproto.State).Wire) }

// A Draft is the reply to [OpBeginMerge].
type Draft struct {
	Own sealedproto.State // the volume's own state
	Cap ipc.FD
}

// Wire implements [ipc.Message].
func (d *Draft) Wire(c *ipc.Codec) {
	d.Own.Wire(c)
	c.FD(&d.Cap)
}

// An Import names snapshots by the numbers that they have in a line. A snapshot whose name is taken gets Suffix added
// to the name.
type Import struct {
	Line      sealedproto.State
	Snapshots blockproto.Snapshots
	Suffix    string
}

// Wire implements [ipc.Message].
func (m *Import) Wire(c *ipc.Codec) {
	m.Line.Wire(c)
	m.Snapshots.Wire(c)
	c.String(&m.Suffix)
}

// ConflictMark marks the conflict copies that keep a machine's version of the file that was created at t. It returns
// the nanoseconds of each such copy's time of creation.
func (t Time) ConflictMark(machine blockproto.Machine) uint32 {
	mixed := fnv.New64a()
	_, _ = mixed.Write(ipc.Append(ipc.Marshal(&t), &machine)) // never fails
	return uint32(mixed.Sum64() % uint64(time.Second))
}
