package index

import (
	"cmp"
	"math"
	"slices"
	"sort"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A SegmentID numbers the segments of one line of commits, from 1.
type SegmentID uint32

// Tombstone is the segment of an entry that has no blocks. Such an entry hides the blocks of the base, which lie outside the
// index.
const Tombstone SegmentID = math.MaxUint32 - 1

// A Slot counts blocks from the start of a segment.
type Slot uint32

// A Location is where a block lies. The zero value is nowhere.
type Location struct {
	Segment SegmentID
	Slot    Slot
}

// A Key names a block.
type Key struct {
	Container blockproto.Container
	Position  blockproto.Position
}

// LastKey is greater than the key of every block.
var LastKey = Key{math.MaxUint64, math.MaxUint64}

// Compare orders by container, and then by position.
func (k Key) Compare(other Key) int {
	if k.Container != other.Container {
		return cmp.Compare(k.Container, other.Container)
	}
	return cmp.Compare(k.Position, other.Position)
}

// An Entry says where the blocks of an extent lie, one after the other. An entry without a first copy is a hole.
//
// An entry with two copies describes one block, and has that block's checksum. An entry that leads to a page has the page's
// first key, and an empty extent.
type Entry struct {
	blockproto.Extent
	Copies   [2]Location
	Checksum uint32
	Born     Era // in which its blocks were written
}

// An Era is the number of the last snapshot that had been taken.
type Era = blockproto.Snapshot

// Key returns the key of the first block.
func (e Entry) Key() Key { return Key{e.Container, e.Start} }

func (e Entry) endKey() Key { return Key{e.Container, e.End} }

// Blocks returns the length of the extent.
func (e Entry) Blocks() int { return int(e.End - e.Start) }

// IsHole reports whether the blocks lie nowhere.
func (e Entry) IsHole() bool { return e.Copies[0].Segment == 0 }

// HasSlots is false for a hole and a [Tombstone].
func (e Entry) HasSlots() bool { return !e.IsHole() && e.Copies[0].Segment != Tombstone }

// HasTwoCopies is true of pages, and of blocks on which many files depend.
func (e Entry) HasTwoCopies() bool { return e.Copies[1].Segment != 0 }

// Clip returns the part from start up to end, which must overlap the entry.
func (e Entry) Clip(start, end blockproto.Position) Entry {
	if start > e.Start {
		if e.HasSlots() {
			e.Copies[0].Slot += Slot(start - e.Start)
		}
		e.Start = start
	}
	e.End = min(e.End, end)
	return e
}

// Append adds an entry to a sorted list. If the entry continues the last one, the two are joined.
func Append(list []Entry, e Entry) []Entry {
	if n := len(list) - 1; n >= 0 && list[n].endKey() == e.Key() && list[n].Born == e.Born && !e.HasTwoCopies() && !list[n].HasTwoCopies() {
		next := list[n].Copies[0]
		if list[n].HasSlots() {
			next.Slot += Slot(list[n].Blocks())
		}
		if next == e.Copies[0] {
			list[n].End = e.End
			return list
		}
	}
	return append(list, e)
}

// Merge lays upper over lower. Both are sorted lists of disjoint entries. The parts of lower that upper hides go to covered,
// which may be nil.
func Merge(lower, upper []Entry, covered func(Entry)) []Entry {
	merged, lower := make([]Entry, 0, len(lower)+len(upper)), slices.Clone(lower)
	// takeUpTo passes on the lower entries before a key, and cuts one that reaches past it.
	takeUpTo := func(limit Key, use func(Entry)) {
		for ; len(lower) > 0 && lower[0].Key().Compare(limit) < 0; lower = lower[1:] {
			if e := lower[0]; e.endKey().Compare(limit) > 0 {
				lower[0] = e.Clip(limit.Position, e.End)
				use(e.Clip(e.Start, limit.Position))
				return
			}
			use(lower[0])
		}
	}
	keep := func(e Entry) { merged = Append(merged, e) }
	if covered == nil {
		covered = func(Entry) {}
	}
	for _, e := range upper {
		takeUpTo(e.Key(), keep)
		takeUpTo(e.endKey(), covered)
		keep(e)
	}
	takeUpTo(LastKey, keep)
	return merged
}

// Within returns the parts of a sorted list that lie in an extent.
func Within(list []Entry, extent blockproto.Extent) (parts []Entry) {
	wanted := Entry{Extent: extent}
	first := sort.Search(len(list), func(i int) bool { return list[i].endKey().Compare(wanted.Key()) > 0 })
	for i := first; i < len(list) && list[i].Key().Compare(wanted.endKey()) < 0; i++ {
		parts = append(parts, list[i].Clip(extent.Start, extent.End))
	}
	return parts
}

// Split cuts a sorted list at a key. It may change the list.
func Split(list []Entry, at Key) (before, rest []Entry) {
	i := sort.Search(len(list), func(i int) bool { return list[i].endKey().Compare(at) > 0 })
	if i == len(list) || list[i].Key().Compare(at) >= 0 {
		return list[:i], list[i:]
	}
	cut := list[i]
	list[i] = cut.Clip(at.Position, cut.End)
	return append(slices.Clip(list[:i]), cut.Clip(cut.Start, at.Position)), list[i:]
}
