package independent

import "slices"

type changeKind uint64

const (
	changeWrite changeKind = iota + 1
	changeProvisional
	changeDiscard
	changeMoved
	changeSecondCopy
	changePage
	changeRetained
)

// A slotChange says what earlier slots of its segment hold.
type slotChange struct {
	isStoredTwice    bool
	kind             changeKind
	first            address
	end, order, slot uint64
	checksum         uint32
	segment          *segment
}

type record struct {
	end     uint64 // the slot after it
	changes []slotChange
	commit  *commit
}

// findRecords goes from the last record to the first, and searches slot by slot where the way is broken.
func (s *segment) findRecords() (records []record) {
	for end := s.slots(); end > 0; {
		text, endBefore, isWhole := s.recordEndingAt(end)
		if !isWhole {
			end--
			continue
		}
		records, end = append(records, s.parseRecord(text, end)), endBefore
	}
	slices.Reverse(records)
	return records
}

func (s *segment) recordEndingAt(end uint64) (text []byte, endBefore uint64, isWhole bool) {
	const headerSize, partSize = 12, 4056
	last, isAuthentic := s.unseal(recordSlot, end-1)
	if !isAuthentic {
		return nil, 0, false
	}
	length, first, endBefore := last.uint32(), last.uint32(), last.uint32()
	if first+(length+partSize-1)/partSize != end {
		return nil, 0, false
	}
	require(endBefore <= first, "records overlap")
	for slot := first; slot < end; slot++ {
		part, isAuthentic := s.unseal(recordSlot, slot)
		if !isAuthentic {
			return nil, 0, false
		}
		text = append(text, part[headerSize:]...)
	}
	return text[:length], endBefore, true
}

func (s *segment) parseRecord(d decoder, end uint64) record {
	d.expect("\x02")
	r := record{end: end, changes: list(&d, s.parseChange)}
	if hasCommit := d.flag(); hasCommit {
		r.commit = d.commit()
	}
	d.end()
	return r
}

func (s *segment) parseChange(d *decoder) slotChange {
	c := slotChange{kind: changeKind(d.varint()), first: address{d.varint(), d.varint()}, end: d.varint(), order: d.varint(), segment: s}
	require(changeWrite <= c.kind && c.kind <= changeRetained, "a change is unknown")
	if c.kind != changeDiscard {
		c.slot, c.checksum, c.isStoredTwice = d.varint(), uint32(d.varint()), d.flag()
	}
	return c
}

func (c slotChange) blocks() []byte {
	return c.segment.blocks(c.slot, c.end-c.first.position, c.isStoredTwice)
}

func (c slotChange) isDamaged() bool {
	return c.kind != changeDiscard && c.kind != changePage && crc32c(c.blocks()) != c.checksum
}
