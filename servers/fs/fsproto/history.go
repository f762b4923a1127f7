package fsproto

import (
	"encoding/binary"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// What every checkpoint holds, so that an fs server without backups and merges keeps it too.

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

// Marks are bytes that every checkpoint carries on. A state that has a scan's descends from the one that was scanned.
type Marks []byte

// Wire implements [ipc.Message].
func (m *Marks) Wire(c *ipc.Codec) { c.Bytes((*[]byte)(m)) }
