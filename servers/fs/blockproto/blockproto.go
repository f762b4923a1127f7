// Package blockproto is the protocol between the fs server and the untrusted block server.
//
// The block server promises that after a crash it presents the containers as
// they were at one commit, no older than the last one that it acknowledged. The
// fs server relies on that for availability only, and authenticates every byte.
package blockproto

import "github.com/trustedfs/trustedfs/ipc"

// Sizes. Blocks travel through the window, in the order of their extents.
const (
	BlockSize    = 4096
	WindowBlocks = 256
	WindowSize   = WindowBlocks * BlockSize
	MaxDiscards  = 1024     // in one batch
	MaxRecord    = 16 << 10 // key slots or a checkpoint
	MaxPosition  = 1 << 32  // no block lies here or beyond
)

// The block server's calls.
const (
	// OpAttach gives this capability its window. FD → Empty.
	OpAttach = 1 | ipc.NeedsRead
	// OpLoad opens the store and must come first. LoadRequest → Loaded.
	OpLoad = 2 | ipc.NeedsRead
	// OpRead fills the window, with zeros for what the store lacks. Extents → Empty.
	OpRead = 3 | ipc.NeedsRead
	// OpWrite discards, then writes. A failed batch may be sent again. Batch → Empty.
	OpWrite = 4 | ipc.NeedsWrite
	// OpCommit makes a checkpoint and all writes before it durable, atomically. Record → Empty.
	OpCommit = 5 | ipc.NeedsWrite
	// OpSetKeys replaces the key slots, atomically and durably. Record → Empty.
	OpSetKeys = 6 | ipc.NeedsWrite
)

// A Container holds the blocks of one file, and has that file's number.
type Container uint64

// A Position counts blocks from the start of a container.
type Position uint64

// An Extent is the blocks from Start up to End.
type Extent struct {
	Container  Container
	Start, End Position
}

// Extents is a list of extents.
type Extents []Extent

// Add appends one block, to the last extent if it continues that.
func (e *Extents) Add(container Container, position Position) {
	if n := len(*e); n > 0 && (*e)[n-1].Container == container && (*e)[n-1].End == position {
		(*e)[n-1].End++
		return
	}
	*e = append(*e, Extent{container, position, position + 1})
}

// Wire implements [ipc.Message].
func (e *Extents) Wire(c *ipc.Codec) {
	ipc.List(c, e, func(extent *Extent, c *ipc.Codec) {
		ipc.Number(c, &extent.Container)
		ipc.Number(c, &extent.Start)
		ipc.Number(c, &extent.End)
	})
}

// A Batch changes containers. A discarded block is not read until it has been
// written again. A discard up to [MaxPosition] shortens its container.
type Batch struct{ Discards, Writes Extents }

// Wire implements [ipc.Message].
func (b *Batch) Wire(c *ipc.Codec) {
	b.Discards.Wire(c)
	b.Writes.Wire(c)
}

// A Record is bytes that the block server keeps without understanding them.
type Record []byte

// Wire implements [ipc.Message].
func (r *Record) Wire(c *ipc.Codec) { c.Bytes((*[]byte)(r)) }

// LoadRequest says whether the store will be written. Loading itself changes nothing.
type LoadRequest struct{ Writable bool }

// Wire implements [ipc.Message].
func (r *LoadRequest) Wire(c *ipc.Codec) { c.Bool(&r.Writable) }

// Loaded holds the store's records. One that it lacks is empty.
type Loaded struct{ Keys, Checkpoint Record }

// Wire implements [ipc.Message].
func (l *Loaded) Wire(c *ipc.Codec) {
	l.Keys.Wire(c)
	l.Checkpoint.Wire(c)
}
