//go:build !minimal

package core

import (
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

// This file holds the points where the schemes rand and comp join the reading and the flushing of blocks.

const hasSchemes = true

// A sealJob is a block in the form in which it is to be sealed.
type sealJob struct {
	*block
	page    *crypt.Page // nil if it needs no storing now
	counter crypt.Counter
}

func (b *block) hasCounter() bool { return b.HasScheme() && b.Level == 0 }

// sealJobFor prepares b for sealing. The caller must hold the volume's lock.
func (v *Volume) sealJobFor(b *block, generation crypt.Generation) sealJob {
	c := sealJob{block: b, page: v.storedForm(b)}
	if b.hasCounter() {
		c.counter = v.counters.next(b, generation)
	}
	return c
}

func (v *Volume) seal(out []byte, c sealJob, generation crypt.Generation) crypt.Link {
	if c.hasCounter() {
		return v.keys.SealLeaf(out, c.page, c.Address, c.counter)
	}
	return v.keys.Seal(out, c.page, c.Address, generation)
}

// settleCounter updates the counters after a write. Call it before the block's slot gets link, under the volume's lock.
func (v *Volume) settleCounter(b *block, link crypt.Link, stored bool) {
	if b.hasCounter() && b.data != nil {
		if v.counters.settle(b, link, stored); stored {
			v.countBreaks(b, link)
		}
	}
}

func (v *Volume) endSeries(file fsproto.FileNumber) { v.counters.endSeries(file) }

// shrinkCounted updates a file's counters and discards nodes. Call it before the file shrinks to the given number of
// leaves.
func (t *tx) shrinkCounted(in *inode, leaves uint64, nodes blockproto.Extent) {
	if in.hasScheme() && in.rootLevel() > 0 {
		t.discard(in, nodes)
	}
	in.breaks = uint32(min(uint64(in.breaks), leaves/leavesPerBreak))
}

func isFolded(link crypt.Link) bool { return link == crypt.Folded }

// requireScheme keeps a leaf whose scheme this server lacks from counting as damaged.
func (v *Volume) requireScheme(b *block, link crypt.Link) error {
	if link.HasTag() {
		return nil
	}
	return v.keys.Require(b.Scheme)
}

// isAtItsLevel reports whether the fetched root is still at the file's top level. As a file grows or shrinks, the same
// counter can come to stand for a root of another level.
func (f *fetch) isAtItsLevel() bool {
	if f.from.parent.Level > 0 || f.link.HasTag() {
		return true
	}
	in := inode{Attr: fsproto.Attr{File: f.File}}
	in.decode(f.from.parent.data[f.from.index*inodeSize:])
	return f.Address == in.address(in.rootLevel(), 0)
}
