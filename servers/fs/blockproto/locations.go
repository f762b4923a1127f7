//go:build !minimal

package blockproto

import (
	"encoding/binary"

	"github.com/trustedfs/trustedfs/ipc"
)

// The calls with which a client reads blocks from the store's files itself. A block server need not have them.
const (
	// OpAttachLocations gives the window of [Locations], which [OpRead] then fills for blocks near those that it reads. FD → Empty.
	OpAttachLocations = 31 | ipc.NeedsRead
	// OpOpenSegment opens a file for reading. A client closes all such files while it asks for a checkpoint, which frees space. Count → SegmentFile.
	OpOpenSegment = 32 | ipc.NeedsRead
)

const (
	// The first blocks of neighbouring containers have neighbouring places, so that small files touch little of the window.
	headBlocks, headPlaces = 16, 64 << 10
	bodyPlaces             = 512 << 10
	// LocationsSize is the size of the window of [Locations].
	LocationsSize = (headPlaces + bodyPlaces) * 8
)

// Locations is a cache of where blocks lie, which the block server writes and its client reads. Any entry may be wrong.
type Locations ipc.Window

// A Location is a block of a segment. A block server gives no number to two segments, and none the number 0.
type Location struct{ Segment, Block Count }

// place returns an entry, and the 16 bits that tell apart most of the blocks that share it.
func (l Locations) place(container Container, position Position) (entry []byte, check uint64) {
	const golden = 0x9e3779b97f4a7c15
	index := (uint64(container)*headBlocks + uint64(position)) % headPlaces
	if position >= headBlocks {
		index = headPlaces + (uint64(container)*golden>>45+uint64(position))%bodyPlaces
	}
	return l[index*8:], (uint64(container) + uint64(position/bodyPlaces)<<40) * golden >> 48
}

// Get returns the zero Location for a block that is not listed.
func (l Locations) Get(container Container, position Position) Location {
	entry, check := l.place(container, position)
	if word := binary.LittleEndian.Uint64(entry); word>>48 == check {
		return Location{Count(word >> 16), Count(uint16(word))}
	}
	return Location{}
}

// Set records where a block lies. at.Block must be below 65,536.
func (l Locations) Set(container Container, position Position, at Location) {
	entry, check := l.place(container, position)
	binary.LittleEndian.PutUint64(entry, check<<48|uint64(at.Segment)<<16|uint64(uint16(at.Block)))
}

// A SegmentFile holds the descriptor of a segment, unless the segment's number is out of date.
type SegmentFile struct {
	IsOpen bool
	FD     ipc.FD
}

// Wire implements [ipc.Message].
func (f *SegmentFile) Wire(c *ipc.Codec) {
	if c.Bool(&f.IsOpen); f.IsOpen {
		c.FD(&f.FD)
	}
}
