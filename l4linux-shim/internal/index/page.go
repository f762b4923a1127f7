package index

import (
	"errors"
	"math"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	// PageSize is the most that an encoded page takes. The rest of a block is for the nonce and the tag.
	PageSize = blockproto.BlockSize - 64
	// maxEntrySize is the size of an entry whose varints are all as long as they can be.
	maxEntrySize = 52
	minEntrySize = 5
	maxLevel     = 16
	// hasErasFlag is added to the level of a page whose entries say when they were born.
	hasErasFlag = 0x40
)

// A Page is a node of the tree. At level 0 its entries lead to blocks, and above to pages one level down. It is never changed.
type Page struct {
	Level   uint8
	Entries []Entry
}

// ErrMalformed reports a page that [Tree.Update] would not have made.
var ErrMalformed = errors.New("a page of the index is malformed")

// Wire implements [ipc.Message].
func (l *Location) Wire(c *ipc.Codec) {
	if ipc.Number(c, &l.Segment); l.Segment != 0 {
		ipc.Number(c, &l.Slot)
	}
}

// wireAfter encodes the key as its distance from the end of the previous entry.
func (e *Entry) wireAfter(c *ipc.Codec, before Key) {
	containers, gap, length := e.Container-before.Container, e.Start, e.End-e.Start
	if containers == 0 {
		gap -= before.Position
	}
	ipc.Number(c, &containers)
	ipc.Number(c, &gap)
	ipc.Number(c, &length)
	if containers == 0 {
		gap += before.Position
	}
	if read := (blockproto.Extent{Container: before.Container + containers, Start: gap, End: gap + length}); read != e.Extent { // encoding must not write to a shared entry
		e.Extent = read
	}
	e.Copies[0].Wire(c)
	if e.Copies[1].Wire(c); e.HasTwoCopies() {
		ipc.Number(c, &e.Checksum)
	}
}

// Wire implements [ipc.Message].
func (e *Entry) Wire(c *ipc.Codec) { e.wireAfter(c, Key{}) }

// Wire implements [ipc.Message].
func (p *Page) Wire(c *ipc.Codec) {
	var before Key
	level := p.Level
	if hasEras(p.Entries) {
		level |= hasErasFlag
	}
	if ipc.Number(c, &level); level&^hasErasFlag != p.Level { // encoding must not write to a shared page
		p.Level = level &^ hasErasFlag
	}
	count := uint16(len(p.Entries))
	// Growing the list would make three times as much garbage. Decode refuses a page that stays empty.
	if ipc.Number(c, &count); int(count) != len(p.Entries) && count <= PageSize/minEntrySize {
		p.Entries = make([]Entry, count)
	}
	for i := range p.Entries {
		if p.Entries[i].wireAfter(c, before); level&hasErasFlag != 0 {
			p.Entries[i].Born.Wire(c)
		}
		before = p.Entries[i].endKey()
	}
}

func hasEras(entries []Entry) bool {
	return slices.ContainsFunc(entries, func(e Entry) bool { return e.Born != 0 })
}

// Decode parses a page, and checks all that can be checked without other pages.
func Decode(encoded []byte) (*Page, error) {
	var p Page
	if ipc.Unmarshal(encoded, &p) != nil || len(p.Entries) == 0 || p.Level > maxLevel {
		return nil, ErrMalformed
	}
	for i, e := range p.Entries {
		isInOrder := i == 0 || p.Entries[i-1].endKey().Compare(e.Key()) <= 0 && p.Entries[i-1].Key() != e.Key()
		fits := e.Start <= e.End && e.End <= blockproto.MaxPosition && (!e.HasSlots() || uint64(e.Copies[0].Slot)+uint64(e.Blocks()) <= math.MaxUint32)
		if !isInOrder || !fits || e.IsHole() || (p.Level > 0) != (e.Start == e.End) || e.HasTwoCopies() && e.Blocks() > 1 {
			return nil, ErrMalformed
		}
	}
	return &p, nil
}

type entryAfter struct {
	Entry
	before Key
	hasEra bool
}

func (e *entryAfter) Wire(c *ipc.Codec) {
	if e.wireAfter(c, e.before); e.hasEra {
		e.Born.Wire(c)
	}
}

// sizesOf returns the encoded size of each entry, given the entry before it.
func sizesOf(entries []Entry) (sizes []int, total int) {
	next := entryAfter{hasEra: hasEras(entries)}
	scratch := make([]byte, 0, maxEntrySize)
	for _, next.Entry = range entries {
		size := len(ipc.Append(scratch, &next))
		sizes, total, next.before = append(sizes, size), total+size, next.endKey()
	}
	return sizes, total
}

// paginate cuts entries into pages of about equal size.
func paginate(entries []Entry, level uint8) (pages []*Page) {
	const room = PageSize - 3*maxEntrySize // the rest is for the header, a first key in full, and the entry that crosses the limit
	sizes, total := sizesOf(entries)
	for left := (total + room - 1) / room; left > 0; left-- {
		taken, used := 0, 0
		for ; taken < len(entries) && used*left < total; taken++ {
			used += sizes[taken]
		}
		pages = append(pages, &Page{level, entries[:taken]})
		entries, sizes, total = entries[taken:], sizes[taken:], total-used
	}
	return pages
}
