package fsproto

import (
	"encoding/binary"
	"hash/fnv"
	"slices"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// The calls about the lines of other machines. They need a capability for the whole volume. Open files
// stay the same ones when the volume moves to another line, and are ESTALE if that lacks them.
const (
	// OpHistory lists the writers that the last commit descends from, from an index on. blockproto.Count → Writers.
	OpHistory = 76 | ipc.NeedsManage | ipc.NeedsRead
	// OpOpenLine returns a capability for reading any state that the store holds. sealedproto.State → FD.
	OpOpenLine = 77 | ipc.NeedsManage | ipc.NeedsRead
	// OpFollow moves the volume to a later state that has all of its changes. It is EAGAIN
	// if that needs a merge after all, and EBUSY if it cannot be done now. sealedproto.State → Empty.
	OpFollow = 78 | ipc.NeedsManage | ipc.NeedsRead
	// OpBeginMerge makes all other calls wait, and returns a draft that begins as the given state, or for zero
	// as the volume's own. Closing the draft before [OpEndMerge] leaves no trace of it. sealedproto.State → Draft.
	OpBeginMerge = 79 | ipc.NeedsManage | ipc.NeedsRead | ipc.NeedsWrite
	// OpImportSnapshots gives a draft snapshots of another line. Import → Empty.
	OpImportSnapshots = 80 | ipc.NeedsManage | ipc.NeedsWrite
	// OpEndMerge makes a draft the volume's state. It then descends from the given states too, whose
	// changes the caller has copied. One of all those must be the volume's own. A failure, as for no state, ends the draft too. States → Empty.
	OpEndMerge = 81 | ipc.NeedsManage | ipc.NeedsWrite
)

// SetCreated is for a draft only, since [Attr.Created] is what tells a file in all lines.
const SetCreated = SetScheme << 1

// The variables of the fs server's environment.
const (
	// MachineVariable holds the machine's number, in hex. Without it, no other machine merges what is written here.
	MachineVariable = "TFS_MACHINE"
	// MergesVariable is 1 if whoever opens the volume sees to other lines. Otherwise the fs server refuses a store that has any.
	MergesVariable = "TFS_MERGES"
)

// A Writer is one opening of the volume that has committed.
type Writer struct {
	Last   sealedproto.State
	Parent sealedproto.State // that it has begun with
	// ChangedAt is the sequence of its last commit that has changed a file or a snapshot. It is 0 if there is none, and for a merge.
	ChangedAt uint64
	// GivesUpOthers says that no line is to be merged with one that has this writer, unless it has it too.
	GivesUpOthers bool
}

// Wire implements [ipc.Message].
func (w *Writer) Wire(c *ipc.Codec) {
	w.Last.Wire(c)
	w.Parent.Wire(c)
	ipc.Number(c, &w.ChangedAt)
	c.Bool(&w.GivesUpOthers)
}

// A writer's ID is 9 random bytes, its machine, 1 for a merge, and this mark. That of an earlier release is all random.
const writerMark = "\xf5\x02"

// MarkWriter fills in all but the random part of a writer's ID.
func MarkWriter(id *[16]byte, machine blockproto.Machine, isMerge bool) {
	binary.LittleEndian.PutUint32(id[9:], uint32(machine))
	id[13] = map[bool]byte{true: 1}[isMerge]
	copy(id[14:], writerMark)
}

// Machine returns 0 if it is unknown.
func (w *Writer) Machine() blockproto.Machine {
	if id := w.Last.Writer; string(id[14:]) == writerMark && id[13] <= 1 {
		return blockproto.Machine(binary.LittleEndian.Uint32(id[9:]))
	}
	return 0
}

// IsMerge reports that it has only copied others' changes.
func (w *Writer) IsMerge() bool { return w.Machine() != 0 && w.Last.Writer[13] == 1 }

// Gap stands in a history for writers that are lost, or that the store withholds.
func Gap() Writer { return Writer{ChangedAt: 1} }

// Writers has none before its parent. One may be listed again, with a later state.
type Writers []Writer

// Wire implements [ipc.Message].
func (l *Writers) Wire(c *ipc.Codec) { ipc.List(c, l, (*Writer).Wire) }

// Reached returns the last sequence of each.
func (l Writers) Reached() map[[16]byte]uint64 {
	reached := make(map[[16]byte]uint64, len(l))
	for _, w := range l {
		reached[w.Last.Writer] = max(reached[w.Last.Writer], w.Last.Sequence)
	}
	return reached
}

// Since goes back from the last writer, from each to the one that it has begun with, and returns the list from the first that is known.
// All earlier ones are ancestors of that. If none is known, the list lacks its beginning, and the result begins with a [Gap].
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

// States is a list of them.
type States []sealedproto.State

// Wire implements [ipc.Message].
func (l *States) Wire(c *ipc.Codec) { ipc.List(c, l, (*sealedproto.State).Wire) }

// A Draft is the reply to [OpBeginMerge].
type Draft struct {
	Own sealedproto.State // the volume's
	Cap ipc.FD
}

// Wire implements [ipc.Message].
func (d *Draft) Wire(c *ipc.Codec) {
	d.Own.Wire(c)
	c.FD(&d.Cap)
}

// An Import names snapshots by the numbers that they have in a line. One whose name is taken gets the suffix.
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

// ConflictMark takes a file's time of creation. It returns the nanoseconds in that of each copy which keeps a machine's version of the file.
func (t Time) ConflictMark(machine blockproto.Machine) uint32 {
	mixed := fnv.New64a()
	_, _ = mixed.Write(ipc.Append(ipc.Marshal(&t), &machine)) // never fails
	return uint32(mixed.Sum64() % uint64(time.Second))
}
