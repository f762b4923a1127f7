package segments

import (
	"slices"
	"sort"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// An overlay holds the changes since the last checkpoint. Reads see its blocks at once. Its discards wait for the next
// checkpoint, since a replay may still read the blocks that they cover.
type overlay struct {
	blocks   map[index.Key]placement
	discards []change
	recorded int // how many of the discards are in a commit
}

// A placement says where one block lies. A shared block has its first copy in both places until it gets a second copy.
type placement struct {
	copies   [2]index.Location
	checksum uint32
	order    uint64
}

func newOverlay() overlay { return overlay{blocks: map[index.Key]placement{}} }

func (o *overlay) isEmpty() bool { return len(o.blocks)+len(o.discards) == 0 }

// apply adds a change. Changes must be applied in their order.
func (o *overlay) apply(in index.SegmentID, c change) {
	key, at := index.Key{Container: c.Container, Position: c.Start}, index.Location{Segment: in, Slot: c.slot}
	switch first, isKnown := o.blocks[key]; {
	case c.kind == discarded:
		o.discards = append(o.discards, c)
	case c.kind == secondCopy && isKnown && first.checksum == c.checksum:
		first.copies[1] = at
		o.blocks[key] = first
	case c.isShared:
		o.blocks[key] = placement{[2]index.Location{at, at}, c.checksum, c.order}
	default:
		for ; key.Position < c.End; key.Position, at.Slot = key.Position+1, at.Slot+1 {
			o.blocks[key] = placement{copies: [2]index.Location{at}, order: c.order}
		}
	}
}

func (p placement) entry(key index.Key) index.Entry {
	return index.Entry{Extent: blockproto.Extent{Container: key.Container, Start: key.Position, End: key.Position + 1}, Copies: p.copies, Checksum: p.checksum}
}

// find returns the overlay's entries in a short extent, and reports whether they cover all of the extent.
func (o *overlay) find(extent blockproto.Extent) (found []index.Entry, hasAll bool) {
	hasAll = true
	for key := (index.Key{Container: extent.Container, Position: extent.Start}); key.Position < extent.End; key.Position++ {
		if p, isKnown := o.blocks[key]; isKnown {
			found = index.Append(found, p.entry(key))
		} else {
			hasAll = false
		}
	}
	return found, hasAll
}

// edits returns what the overlay does to the index.
func (o *overlay) edits() []index.Entry {
	type placedBlock struct {
		index.Key
		placement
		isDead bool
	}
	blocks := make([]placedBlock, 0, len(o.blocks))
	for key, p := range o.blocks {
		blocks = append(blocks, placedBlock{Key: key, placement: p})
	}
	slices.SortFunc(blocks, func(a, b placedBlock) int { return a.Compare(b.Key) })
	holes := make([]index.Entry, len(o.discards))
	for i, d := range o.discards {
		holes[i].Extent = d.Extent
		first := sort.Search(len(blocks), func(k int) bool { return blocks[k].Compare(holes[i].Key()) >= 0 })
		for k := first; k < len(blocks) && blocks[k].Container == d.Container && blocks[k].Position < d.End; k++ {
			blocks[k].isDead = blocks[k].isDead || blocks[k].order < d.order
		}
	}
	var live []index.Entry
	for _, b := range blocks {
		if !b.isDead {
			live = index.Append(live, b.entry(b.Key))
		}
	}
	return index.Merge(mergeHoles(holes), live, nil)
}

func byKey(a, b index.Entry) int { return a.Key().Compare(b.Key()) }

// mergeHoles makes holes sorted and disjoint.
func mergeHoles(holes []index.Entry) (united []index.Entry) {
	slices.SortFunc(holes, byKey)
	for _, hole := range holes {
		if last := len(united) - 1; last >= 0 && united[last].Container == hole.Container && united[last].End >= hole.Start {
			united[last].End = max(united[last].End, hole.End)
		} else {
			united = append(united, hole)
		}
	}
	return united
}
