package segments

import (
	"errors"
	"io/fs"
	"iter"
	"slices"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
)

// Each slot of a record begins with three numbers of 32 bits: the record's length in bytes, its first slot, and the end of the
// previous record. So records are read from the last to the first.
const (
	partHeaderSize = 12
	partSize       = sealedSize - partHeaderSize
	// maxRecord is large enough for the table of a store of some 80 TiB.
	maxRecord = 128 << 20
)

func slotsFor(encoded []byte) index.Slot { return index.Slot((len(encoded) + partSize - 1) / partSize) }

// sealRecord encrypts a record for the slots from start on, and appends those slots to out.
func (c *ciphers) sealRecord(out, encoded []byte, file name, start, endOfLast index.Slot) []byte {
	header, slot := le.AppendUint32(le.AppendUint32(le.AppendUint32(nil, uint32(len(encoded))), uint32(start)), uint32(endOfLast)), start
	for part := range slices.Chunk(encoded, partSize) {
		out = c.seal(out, append(header[:partHeaderSize], part...), recordSlot, file, slot)
		slot++
	}
	return out
}

// A reader reads the store's files.
type reader struct {
	storage storage.Storage
	*ciphers
}

// readSlots fills the buffer out, and reports whether the file has all those slots.
func (r reader) readSlots(out []byte, file name, first index.Slot) (bool, error) {
	n, err := r.storage.ReadAt(file.String(), out, int64(first)*slotSize)
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return err == nil && n == len(out), err
}

// readBlocks is [reader.readSlots] for slots that hold blocks.
func (r reader) readBlocks(out []byte, file name, first index.Slot, isShared bool) (bool, error) {
	isThere, err := r.readSlots(out, file, first)
	if isThere && isShared {
		r.mask(out, out, file, first)
	}
	return isThere, err
}

// A backwardReader reads a file from its end. Its read-ahead doubles while the reads are sequential.
type backwardReader struct {
	reader
	file   name
	window []byte
	first  index.Slot // of the window
	wanted index.Slot
}

// part returns the text of a record's slot, or nil.
func (b *backwardReader) part(slot index.Slot) ([]byte, error) {
	const maxWindow = 64
	if isNear := slot+b.wanted >= b.first; b.window == nil || slot < b.first {
		if b.wanted = min(2*b.wanted, maxWindow); !isNear || b.wanted == 0 {
			b.wanted = 4
		}
		b.first = slot + 1 - min(slot+1, b.wanted)
		b.window = make([]byte, int(slot+1-b.first)*slotSize)
		if _, err := b.readSlots(b.window, b.file, b.first); err != nil { // a missing slot fails to decrypt below
			return nil, err
		}
	}
	return b.open(b.window[int(slot-b.first)*slotSize:][:slotSize], recordSlot, b.file, slot), nil
}

// recordBefore returns the record that ends at a slot, if there is one, and where to look next.
func (b *backwardReader) recordBefore(end index.Slot) (found *record, next index.Slot, err error) {
	last, err := b.part(end - 1)
	if last == nil {
		return nil, end - 1, err
	}
	length, start, endOfLast := int(le.Uint32(last)), index.Slot(le.Uint32(last[4:])), index.Slot(le.Uint32(last[8:]))
	if length > maxRecord || endOfLast > start || start >= end || int(end-start) != (length+partSize-1)/partSize {
		return nil, end - 1, nil // perhaps the start of a record whose end was never written
	}
	parts := [][]byte{last[partHeaderSize:]}
	for slot := end - 1; slot > start; slot-- {
		text, err := b.part(slot - 1)
		if text == nil || !slices.Equal(text[:partHeaderSize], last[:partHeaderSize]) {
			return nil, endOfLast, err
		}
		parts = append(parts, text[partHeaderSize:])
	}
	slices.Reverse(parts)
	found = &record{start: start, end: end}
	if err = found.decode(slices.Concat(parts...)[:length], b.file); errors.Is(err, errMalformed) {
		return nil, endOfLast, nil
	}
	return found, endOfLast, err
}

// records yields the intact records before a slot, the last one first. A damaged record hides no other record.
func (r reader) records(file name, end index.Slot) iter.Seq2[*record, error] {
	return func(yield func(*record, error) bool) {
		for b := (backwardReader{reader: r, file: file}); end > 0; {
			found, next, err := b.recordBefore(end)
			if err != nil {
				yield(nil, err)
				return
			}
			if end = next; found != nil && !yield(found, nil) {
				return
			}
		}
	}
}

// allRecords returns the intact records before a slot, in the order in which they were written.
func (r reader) allRecords(file name, end index.Slot) (all []*record, err error) {
	for found, err := range r.records(file, end) {
		if err != nil {
			return nil, err
		}
		all = append(all, found)
	}
	slices.Reverse(all)
	return all, nil
}
