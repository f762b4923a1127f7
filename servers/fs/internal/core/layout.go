package core

import (
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

// The shape of a file's tree, and where its blocks lie in the container.
//
// Each block lies where the container ended when a growing file first needed it.
// So containers have no gaps, and no block moves when a tree grows or shrinks.

const (
	blockSize  = blockproto.BlockSize
	fanOutBits = 7
	fanOut     = blockSize / crypt.LinkSize
)

// blocksIn returns the number of leaves of a file of the given size.
func blocksIn(size uint64) uint64 { return (size + blockSize - 1) / blockSize }

// span returns the number of leaves below a block of the given level.
func span(level uint8) uint64 { return 1 << (fanOutBits * level) }

// rootLevel is 0 for a file of one block, which has no tree.
func rootLevel(leaves uint64) (level uint8) {
	for span(level) < leaves {
		level++
	}
	return level
}

// containerLength counts the leaves and all nodes above them.
func containerLength(leaves uint64) blockproto.Position {
	total := leaves
	for width := leaves; width > 1; total += width {
		width = (width + fanOut - 1) / fanOut
	}
	return blockproto.Position(total)
}

// position puts the nodes that a leaf brings with it before that leaf, lowest first.
func position(at crypt.Address) blockproto.Position {
	if at.Level == 0 {
		return containerLength(at.Index+1) - 1
	}
	firstNeededBy := at.Index * span(at.Level)
	if at.Index == 0 { // needed once it has a second child
		firstNeededBy = span(at.Level - 1)
	}
	return containerLength(firstNeededBy) + blockproto.Position(at.Level-1)
}
