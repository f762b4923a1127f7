//go:build !minimal

package core

import (
	"maps"

	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/fs/internal/intervals"
)

// In the cache, a file with a scheme has the same tree as any other. But most of its links
// are equal counters, so a node is stored only if it cannot be folded: kept as a list of
// intervals in its parent, which for the root is the inode.

type folds = intervals.Folds

// Package intervals packs nodes of this tree.
var _ [fanOut]struct{} = [intervals.FanOut]struct{}{}

// maxFolded is how much of a node the folds of its children may take. The rest is for its own links.
const maxFolded = blockSize * 3 / 4

// isUnstored reports whether link leads to a node that lies in its parent.
func isUnstored(at crypt.Address, link crypt.Link) bool { return at.Level > 0 && !link.HasTag() }

func (s slot) inline() []byte { return s.parent.data[(s.index+1)*inodeSize-inlineSize:][:inlineSize] }

func (s slot) fold() intervals.Fold {
	if s.parent.Level == 0 {
		return intervals.Stored(s.inline())
	}
	return s.parent.folds[s.index]
}

// unfold fills b, which is the unstored child of s.
func (s slot) unfold(b *block) (err error) {
	b.folds, err = intervals.Unpack(b.data, b.Level, *s.link(), s.fold())
	return err
}

// expand unpacks a node that was stored with folded children.
func (b *block) expand() (err error) {
	if b.Level == 0 || crypt.Link(b.data[:]) != crypt.Folded {
		return nil
	}
	b.folds, err = intervals.Unpack(b.data, b.Level, crypt.Folded, intervals.Stored(b.data[crypt.LinkSize:]))
	return err
}

// dropStaleFolds forgets the folds of children that have since been cut off, punched or stored.
func (b *block) dropStaleFolds() {
	maps.DeleteFunc(b.folds, func(index int, _ intervals.Fold) bool { return *(slot{b, index}).link() != crypt.Folded })
}

// keep puts a fold in s, if there is room.
func (s slot) keep(fold intervals.Fold) bool {
	if s.parent.Level == 0 {
		if fold.Fits(inlineSize) {
			fold.Store(s.inline())
		}
		return fold.Fits(inlineSize)
	}
	s.parent.dropStaleFolds()
	room := maxFolded + len(s.fold())
	for _, other := range s.parent.folds {
		room -= len(other)
	}
	if len(fold) > max(room, 0) {
		return false
	}
	s.parent.folds.Set(s.index, fold)
	return true
}

// storedForm returns the page to seal for a dirty block. It returns nil if the block was folded into its parent, or
// must wait for a child. The caller must hold the volume's lock.
func (v *Volume) storedForm(b *block) *crypt.Page {
	if !b.HasScheme() || b.Level == 0 {
		return b.data
	}
	b.dropStaleFolds()
	link, fold := intervals.Pack(b.data, b.Level, b.folds)
	switch {
	case !b.spilled && b.home.keep(fold):
		if b.home.link().HasTag() {
			v.cache.discards = append(v.cache.discards, extentOf(b.Address))
			v.journal.incomplete = true // a replay might leave the node where it was
		}
		*b.home.link() = link
		v.cache.markClean(b)
		v.cache.markDirty(b.home.parent)
	case len(b.folds) == 0:
		return b.data
	case fold.Fits(blockSize - crypt.LinkSize):
		packed := new(crypt.Page)
		fold.Store(packed[copy(packed[:], crypt.Folded[:]):])
		return packed
	default:
		v.cache.spill(b)
	}
	return nil
}

// spill marks the child with the largest fold to be stored, which makes room in node.
func (c *cache) spill(node *block) {
	largest := slot{node, -1}
	for index, fold := range node.folds {
		if len(fold) > len(largest.fold()) {
			largest.index = index
		}
	}
	if largest.cached() == nil {
		child := &block{Address: node.Address, data: newPage(), content: true}
		child.Level, child.Index = node.Level-1, node.Index*fanOut+uint64(largest.index)
		if err := largest.unfold(child); err != nil {
			panic(err) // Unpack has made that fold
		}
		largest.hold(child)
		c.enqueue(child)
	}
	largest.cached().spilled = true
	c.markDirty(largest.cached())
}

// weight is what b counts for in the cache. Folds can take nearly another page.
func (b *block) weight() int {
	if b.HasScheme() && b.Level > 1 {
		return 2
	}
	return 1
}
