// Package blockproto is the protocol between the fs server and the untrusted block server.
//
// The block server promises that after a crash it presents the last checkpoint and a prefix of the transactions after
// it. That prefix includes every transaction that the block server has acknowledged. Each block then reads as it was
// last written before the end of the prefix. A provisional block reads as it was last written before the checkpoint.
//
// When the block server dies, fails a call or falls silent, the fs server has it replaced and sends the successor all
// writes since the last commit again; see [OpResume]. A successor that lacks any of these writes fails an [OpLoad] of
// the same session.
//
// The fs server relies on these promises for availability only, and authenticates every byte. The fs server links this
// package, so it is trusted code. Of this module, it may import only ipc.
package blockproto

import (
	"github.com/trustedfs/trustedfs/ipc"
)

// Sizes. Blocks travel through the window, in the order of their extents.
const (
	BlockSize      = 4096
	BatchBlocks    = 256 // in one read or write
	MaxTransaction = 4 << 20
	WindowSize     = 8 << 20  // holds a batch and a transaction; a power of two, so that it can be a PCI device's memory
	MaxDiscards    = 1024     // in one batch
	MaxRecord      = 16 << 10 // key slots or a checkpoint
	MaxPosition    = 1 << 32  // no block lies here or beyond
)

// The block server's calls. Any of them may be repeated if its reply was lost.
const (
	// OpAttach gives this capability its window. FD → Empty.
	OpAttach = 1 | ipc.NeedsRead
	// OpKeys needs no lock on the store. Empty → Keys.
	OpKeys = 2 | ipc.NeedsRead
	// OpTransaction puts a transaction in the window. Count, its index → Count, its length.
	OpTransaction = 4 | ipc.NeedsRead
	// OpRead fills the window, with zeros for what the store lacks. Extents → Empty.
	OpRead = 5 | ipc.NeedsRead
	// OpWrite discards, then writes. Batch → Empty.
	OpWrite = 6 | ipc.NeedsWrite
)

// A Container holds the blocks of one file, and has that file's number.
type Container uint64

// NodeContainers is added to the number of a file that keeps its nodes in a second container.
const NodeContainers Container = 1 << 32

// LiveContainers is the first of the containers that are part of no snapshot.
const LiveContainers = 2 * NodeContainers

// A Position counts blocks from the start of a container.
type Position uint64

// An Extent is the blocks from Start up to End.
type Extent struct {
	Container  Container
	Start, End Position
}

// Extents is a list of extents.
type Extents []Extent

// Add appends one block. It extends the last extent if the block follows that extent.
func (e *Extents) Add(container Container, position Position) {
	if n := len(*e); n > 0 && (*e)[n-1].Container == container && (*e)[n-1].End == position {
		(*e)[n-1].End++
		return
	}
	*e = append(*e, Extent{container, position, position + 1})
}

// Wire implements [ipc.Message].
func (e *Extent) Wire(c *ipc.Codec) {
	ipc.Number(c, &e.Container)
	ipc.Number(c, &e.Start)
	ipc.Number(c, &e.End)
}

// Wire implements [ipc.Message].
func (e *Extents) Wire(c *ipc.Codec) { ipc.List(c, e, (*Extent).Wire) }

// Hints say what recovery needs of a block.
type Hints uint8

// The hints.
const (
	// New marks blocks that replace nothing in use, except blocks that were discarded since the last checkpoint.
	New Hints = 1 << iota
	// Provisional marks blocks that a replay of the transactions computes again.
	Provisional
)

// A Write is blocks with the same hints.
type Write struct {
	Extent
	Hints Hints
}

// A Batch changes containers. A discarded block is read only by a replay, until
// it has been written again. A discard up to [MaxPosition] shortens its container.
type Batch struct {
	Discards Extents
	Writes   []Write
}

// Bytes returns how much of the window the blocks take.
func (b *Batch) Bytes() (bytes int) {
	for _, write := range b.Writes {
		bytes += int(write.End-write.Start) * BlockSize
	}
	return bytes
}

// Add appends one block. It extends the last write if the block follows that write and has the same hints.
func (b *Batch) Add(container Container, position Position, hints Hints) {
	if n := len(b.Writes) - 1; n >= 0 && b.Writes[n].Container == container && b.Writes[n].End == position && b.Writes[n].Hints == hints {
		b.Writes[n].End++
		return
	}
	b.Writes = append(b.Writes, Write{Extent{container, position, position + 1}, hints})
}

// Wire implements [ipc.Message].
func (b *Batch) Wire(c *ipc.Codec) {
	b.Discards.Wire(c)
	ipc.List(c, &b.Writes, func(w *Write, c *ipc.Codec) {
		w.Wire(c)
		ipc.Number(c, &w.Hints)
	})
}

// A Commit is a last batch, and the length of the transaction that follows its blocks in the window.
type Commit struct {
	Batch
	Length Count
}

// Wire implements [ipc.Message].
func (m *Commit) Wire(c *ipc.Codec) {
	m.Batch.Wire(c)
	m.Length.Wire(c)
}

// A Count is a message that is one number.
type Count uint32

// Wire implements [ipc.Message].
func (n *Count) Wire(c *ipc.Codec) { ipc.Number(c, n) }

// A Record is bytes that the block server keeps without understanding them.
type Record []byte

// Wire implements [ipc.Message].
func (r *Record) Wire(c *ipc.Codec) { c.Bytes((*[]byte)(r)) }

// Keys holds the key slots, which are empty if the store lacks them.
type Keys struct {
	Slots         Record
	HasCheckpoint bool
}

// Wire implements [ipc.Message].
func (k *Keys) Wire(c *ipc.Codec) {
	k.Slots.Wire(c)
	c.Bool(&k.HasCheckpoint)
}

// LoadRequest opens the store.
type LoadRequest struct {
	// Session is random for each run of the fs server. If a restarted block server sees the same session, it knows that
	// the writes since the last checkpoint are still wanted.
	Session  [16]byte
	Writable bool
}

// Wire implements [ipc.Message].
func (r *LoadRequest) Wire(c *ipc.Codec) {
	c.Array(r.Session[:])
	c.Bool(&r.Writable)
}

// Loaded is the last checkpoint, if any, and the number of transactions after it.
type Loaded struct {
	Checkpoint   Record
	Transactions Count
}

// Wire implements [ipc.Message].
func (l *Loaded) Wire(c *ipc.Codec) {
	l.Checkpoint.Wire(c)
	l.Transactions.Wire(c)
}

// A Checkpoint is a state that needs no replay.
type Checkpoint struct {
	Record Record
	Last   bool // the session ends here, so cleaning should not wait for the store to be idle
}

// Wire implements [ipc.Message].
func (k *Checkpoint) Wire(c *ipc.Codec) {
	k.Record.Wire(c)
	c.Bool(&k.Last)
}
