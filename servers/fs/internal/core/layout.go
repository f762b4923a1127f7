package core

import (
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

// The shape of a file's tree, and where its blocks lie in the container.
//
// Each block lies where the container ended when a growing file first needed it.
// So containers have no gaps, and no block moves when a tree grows or shrinks.
//
// A file with a scheme stores few of its nodes. So that the others leave no gaps among its
// leaves, they lie in a second container, like a file whose leaves are the nodes of level 1.

const (
	blockSize  = blockproto.BlockSize
	fanOutBits = 7
	fanOut     = 1 << fanOutBits
)

// blocksIn returns the number of leaves of a file of the given size.
func blocksIn(size uint64) uint64 { return (size + blockSize - 1) / blockSize }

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

func container(at crypt.Address) blockproto.Container {
	if at.HasScheme() && at.Level > 0 {
		return blockproto.Container(at.File) + blockproto.NodeContainers
	}
	return blockproto.Container(at.File)
}

// between returns what a file adds to its two containers as it grows from first leaves to end.
func (in *inode) between(first, end uint64) (content, nodes blockproto.Extent) {
	content = blockproto.Extent{Container: blockproto.Container(in.File), Start: containerLength(first), End: containerLength(end)}
	if nodes.Container = content.Container + blockproto.NodeContainers; in.hasScheme() {
		nodes.Start, nodes.End = content.Start-blockproto.Position(first), content.End-blockproto.Position(end)
		content.Start, content.End = blockproto.Position(first), blockproto.Position(end)
	}
	return content, nodes
}

// unused returns what a file of so many leaves does not need of its two containers.
func (in *inode) unused(leaves uint64) (content, nodes blockproto.Extent) {
	content, nodes = in.between(leaves, leaves)
	content.End, nodes.End = blockproto.MaxPosition, blockproto.MaxPosition
	return content, nodes
}

// extentOf returns where one block lies.
func extentOf(at crypt.Address) blockproto.Extent {
	return blockproto.Extent{Container: container(at), Start: position(at), End: position(at) + 1}
}

// position puts the nodes that a leaf brings with it before that leaf, lowest first.
func position(at crypt.Address) blockproto.Position {
	if at.HasScheme() {
		if at.Level == 0 {
			return blockproto.Position(at.Index)
		}
		at.Level--
	}
	if at.Level == 0 {
		return containerLength(at.Index+1) - 1
	}
	firstNeededBy := at.Index * span(at.Level)
	if at.Index == 0 { // needed once it has a second child
		firstNeededBy = span(at.Level - 1)
	}
	return containerLength(firstNeededBy) + blockproto.Position(at.Level-1)
}
