package packs

import (
	"cmp"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

// An Extent is a range of the bytes of a pack.
type Extent struct{ Start, End int64 }

func extentOf(ref records.Ref) Extent {
	return Extent{int64(ref.Offset), int64(ref.Offset) + int64(ref.Length)}
}

func (e *Extent) wire(c *ipc.Codec) {
	ipc.Number(c, &e.Start)
	ipc.Number(c, &e.End)
}

// Extents are in order, with gaps between them, unless [Extents.With] has added to them since [Extents.Merged].
type Extents []Extent

// With adds a blob.
func (x Extents) With(ref records.Ref) Extents {
	if last := len(x) - 1; last >= 0 && x[last].End == int64(ref.Offset) {
		x[last].End += int64(ref.Length)
		return x
	}
	return append(x, extentOf(ref))
}

// Merged sorts and joins the extents in place.
func (x Extents) Merged() Extents {
	slices.SortFunc(x, func(a, b Extent) int { return cmp.Compare(a.Start, b.Start) })
	merged := x[:0]
	for _, e := range x {
		if last := len(merged) - 1; last >= 0 && e.Start <= merged[last].End {
			merged[last].End = max(merged[last].End, e.End)
		} else {
			merged = append(merged, e)
		}
	}
	return merged
}

// Bytes returns the sum of their lengths.
func (x Extents) Bytes() (sum int64) {
	for _, e := range x {
		sum += e.End - e.Start
	}
	return sum
}

// find returns the index of the extent that has the byte at offset.
func (x Extents) find(offset int64) (i int, isThere bool) {
	i, _ = slices.BinarySearchFunc(x, offset+1, func(e Extent, end int64) int { return cmp.Compare(e.End, end) })
	return i, i < len(x) && x[i].Start <= offset
}

// Cover reports whether x has every byte of other.
func (x Extents) Cover(other Extents) bool {
	return !slices.ContainsFunc(other, func(e Extent) bool {
		i, isThere := x.find(e.Start)
		return !isThere || x[i].End < e.End
	})
}
