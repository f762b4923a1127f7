//go:build !minimal

package core

import (
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

// Where the schemes rand and comp join the reading and the flushing of blocks.

const hasSchemes = true

// A sealJob is a block as it is to be sealed.
type sealJob struct {
	*block
	page    *crypt.Page // nil if it needs no storing now
	counter crypt.Counter
}

func (b *block) hasCounter() bool { return b.HasScheme() && b.Level == 0 }

// sealJobFor needs the volume's lock.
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

// settleCounter comes before a block's slot gets link, and needs the volume's lock.
func (v *Volume) settleCounter(b *block, link crypt.Link, stored bool) {
	if b.hasCounter() && b.data != nil {
		if v.counters.settle(b, link, stored); stored {
			v.countBreaks(b, link)
		}
	}
}

func (v *Volume) endSeries(file fsproto.FileNumber) { v.counters.endSeries(file) }

// shrinkCounted comes before a file shrinks to so many leaves, and no longer needs those nodes.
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

// isAtItsLevel is needed since the same counter can come to stand for a root of another level, as a file grows or shrinks.
func (f *fetch) isAtItsLevel() bool {
	if f.from.parent.Level > 0 || f.link.HasTag() {
		return true
	}
	in := inode{Attr: fsproto.Attr{File: f.File}}
	in.decode(f.from.parent.data[f.from.index*inodeSize:])
	return f.Address == in.address(in.rootLevel(), 0)
}
