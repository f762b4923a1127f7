//go:build !minimal

package blockproto

import "github.com/trustedfs/trustedfs/ipc"

// The calls about snapshots, which a block server has if it answers [OpHasLines]. A snapshot is a checkpoint
// whose blocks stay readable. It is taken and removed by a [LabelledCheckpoint].
const (
	// OpReadAt is [OpRead] of another state. ReadAt → Empty.
	OpReadAt = 25 | ipc.NeedsRead
	// OpHeld tells how much room the snapshots from a given number on take. The answer is only shown to the user.
	// Snapshot → Held.
	OpHeld = 26 | ipc.NeedsRead
)

const (
	// MaxSnapshots is how many a volume can have at a time.
	MaxSnapshots = 10_000
	// LastSnapshot is the highest number.
	LastSnapshot Snapshot = 1<<23 - 2
)

// A Source is a state that can be read. The zero value is the present one.
type Source struct {
	Line     Label // as for [OpLoadLine], or zero for the present line
	Snapshot Snapshot
}

// ReadAt is the request of [OpReadAt].
type ReadAt struct {
	Source
	Extents Extents
}

// Wire implements [ipc.Message].
func (r *ReadAt) Wire(c *ipc.Codec) {
	r.Line.Wire(c)
	r.Snapshot.Wire(c)
	r.Extents.Wire(c)
}

// Held is the space that snapshots take, in bytes.
type Held struct {
	Total uint64 // that removing all snapshots would free
	// Alone is what removing each of Snapshots would free. The list is empty past the last.
	Snapshots Snapshots
	Alone     []uint64
}

// Wire implements [ipc.Message].
func (h *Held) Wire(c *ipc.Codec) {
	ipc.Number(c, &h.Total)
	h.Snapshots.Wire(c)
	ipc.List(c, &h.Alone, func(bytes *uint64, c *ipc.Codec) { ipc.Number(c, bytes) })
}
