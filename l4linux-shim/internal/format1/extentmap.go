package format1

import (
	"github.com/google/btree"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A run is a range of blocks that are consecutive both in a container and in a pack.
type run struct {
	container      blockproto.Container
	start          uint32
	blocks, offset uint16
	pack           objectID
}

func (r run) end() blockproto.Position {
	return blockproto.Position(r.start) + blockproto.Position(r.blocks)
}

func (r run) extent() blockproto.Extent {
	return blockproto.Extent{Container: r.container, Start: blockproto.Position(r.start), End: r.end()}
}

// part returns the blocks from start up to end.
func (r run) part(start, end blockproto.Position) run {
	r.offset += uint16(uint32(start) - r.start)
	r.start, r.blocks = uint32(start), uint16(end-start)
	return r
}

// An extentMap maps blocks to their places in packs.
type extentMap struct{ *btree.BTreeG[run] }

func newExtentMap() extentMap {
	return extentMap{btree.NewG(32, func(a, b run) bool {
		return a.container < b.container || a.container == b.container && a.start < b.start
	})}
}

// overlapping returns the whole runs that have a block of e.
func (p extentMap) overlapping(e blockproto.Extent) (found []run) {
	pivot := run{container: e.Container, start: uint32(e.Start)}
	p.DescendLessOrEqual(pivot, func(before run) bool {
		if before.container == e.Container && before.end() > e.Start {
			pivot = before
		}
		return false
	})
	p.AscendGreaterOrEqual(pivot, func(r run) bool {
		if r.container != e.Container || blockproto.Position(r.start) >= e.End {
			return false
		}
		found = append(found, r)
		return true
	})
	return found
}

func (p extentMap) cut(e blockproto.Extent) {
	for _, r := range p.overlapping(e) {
		if p.Delete(r); blockproto.Position(r.start) < e.Start {
			p.ReplaceOrInsert(r.part(blockproto.Position(r.start), e.Start))
		}
		if r.end() > e.End {
			p.ReplaceOrInsert(r.part(e.End, r.end()))
		}
	}
}

func (p extentMap) put(r run) {
	p.cut(r.extent())
	p.ReplaceOrInsert(r)
}
