package fsproto

import (
	"encoding/binary"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// This file describes what every checkpoint holds, so that an fs server without backups and merges preserves it too.

// SetCreated works only in a merge's draft, since [Attr.Created] identifies a file across all lines.
const SetCreated = SetScheme << 1

// The variables of the fs server's environment.
const (
	// MachineVariable holds the machine's number, in hex. Without it, no other machine merges what is written here.
	MachineVariable = "TFS_MACHINE"
	// MergesVariable is 1 if the process that opens the volume merges other lines. Otherwise the fs server refuses a
	// store that has other lines.
	MergesVariable = "TFS_MERGES"
)

// A Writer is one opening of the volume that has committed.
type Writer struct {
	Last   sealedproto.State
	Parent sealedproto.State // the state from which the writer has started
	// ChangedAt is the sequence of the writer's last commit that has changed a file or a snapshot. It is 0 if there is
	// no such commit, and for a merge.
	ChangedAt uint64
	// GivesUpOthers says that a line with this writer must not be merged with a line that lacks the writer.
	GivesUpOthers bool
}

// Wire implements [ipc.Message].
func (w *Writer) Wire(c *ipc.Codec) {
	w.Last.Wire(c)
	w.Parent.Wire(c)
	ipc.Number(c, &w.ChangedAt)
	c.Bool(&w.GivesUpOthers)
}

// A writer's ID is 9 random bytes, the writer's machine, a byte that is 1 for a merge, and this mark. An ID from an
// earlier release is all random.
const writerMark = "\xf5\x02"

// MarkWriter fills in all but the random part of a writer's ID.
func MarkWriter(id *[16]byte, machine blockproto.Machine, isMerge bool) {
	binary.LittleEndian.PutUint32(id[9:], uint32(machine))
	id[13] = map[bool]byte{true: 1}[isMerge]
	copy(id[14:], writerMark)
}

// Machine returns the writer's machine, or 0 if the machine is unknown.
func (w *Writer) Machine() blockproto.Machine {
	if id := w.Last.Writer; string(id[14:]) == writerMark && id[13] <= 1 {
		return blockproto.Machine(binary.LittleEndian.Uint32(id[9:]))
	}
	return 0
}

// IsMerge reports whether the writer has only copied other writers' changes.
func (w *Writer) IsMerge() bool { return w.Machine() != 0 && w.Last.Writer[13] == 1 }

// Gap stands in a history for writers that are lost, or that the store withholds.
func Gap() Writer { return Writer{ChangedAt: 1} }

// Writers is a history, in which each writer comes after its parent. A writer may be listed again, with a later state.
type Writers []Writer

// Wire implements [ipc.Message].
func (l *Writers) Wire(c *ipc.Codec) { ipc.List(c, l, (*Writer).Wire) }

// Marks are opaque bytes that a scan sets and every later checkpoint preserves. So a state that has a scan's marks
// descends from the state that was scanned.
type Marks []byte

// Wire implements [ipc.Message].
func (m *Marks) Wire(c *ipc.Codec) { c.Bytes((*[]byte)(m)) }
