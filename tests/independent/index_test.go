package independent

import "cmp"

type location struct {
	segment segmentID
	slot    uint64
}

func (d *decoder) location() (l location) {
	if l.segment = segmentID(d.varint()); l.segment != 0 {
		l.slot = d.varint()
	}
	return l
}

type indexEntry struct {
	first    address
	length   uint64
	copies   [2]location
	checksum uint32
	born     uint64
}

func (d *decoder) indexEntry(before indexEntry) indexEntry {
	e := indexEntry{first: address{before.first.container + d.varint(), d.varint()}, length: d.varint()}
	if e.first.container == before.first.container {
		e.first.position += before.first.position + before.length
	}
	if e.copies = [2]location{d.location(), d.location()}; e.copies[1].segment != 0 {
		e.checksum = uint32(d.varint())
	}
	return e
}

// discarded stands for a segment in an entry that hides blocks of the base.
const discarded segmentID = 1<<32 - 2

type index struct {
	table    table
	segments map[segmentName]*segment
}

// segmentAt returns nil for a segment that is missing.
func (x index) segmentAt(l location) *segment { return x.segments[x.table.segments[l.segment].segment] }

func (x index) page(e indexEntry) (level uint64, entries []indexEntry) {
	for _, l := range e.copies {
		text, isAuthentic := x.segmentAt(l).unseal(pageSlot, l.slot)
		if !isAuthentic {
			continue
		}
		d := decoder(text.take(text.uint16()))
		var last indexEntry
		const hasEras = 64
		level = d.varint()
		entries = list(&d, func(d *decoder) indexEntry {
			if last = d.indexEntry(last); level&hasEras != 0 {
				last.born = d.varint()
			}
			return last
		})
		d.end()
		return level &^ hasEras, entries
	}
	panic(refusal("both copies of a page are lost"))
}

func (x index) find(root indexEntry, at address) (e indexEntry, isFound bool) {
	for e = root; e != (indexEntry{}); {
		level, entries := x.page(e)
		e = indexEntry{}
		for i, next := range entries {
			if i == 0 || cmp.Or(cmp.Compare(next.first.container, at.container), cmp.Compare(next.first.position, at.position)) <= 0 {
				e = next
			}
		}
		if level == 0 {
			break
		}
	}
	return e, e.first.container == at.container && at.position-e.first.position < e.length
}

func (x index) block(at address) (block []byte, isFound bool) {
	if e, isFound := x.find(x.table.root, at); isFound {
		return x.blockIn(e, at), true
	}
	return nil, false
}

func (x index) blockIn(e indexEntry, at address) []byte {
	first, second := e.copies[0], e.copies[1]
	if first.segment == discarded {
		return make([]byte, blockSize)
	}
	block := x.segmentAt(first).blocks(first.slot+at.position-e.first.position, 1, second.segment != 0)
	if second.segment != 0 && crc32c(block) != e.checksum {
		block = x.segmentAt(second).blocks(second.slot, 1, true)
		require(crc32c(block) == e.checksum, "both copies of a block are lost")
	}
	return block
}
