package packs

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/objects"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

// A bundle holds the parts of some packs that were still in use when it was made. References go on naming
// those packs, so repacking changes no file and no merge, and what an absent writer refers to stays readable.
//
// Nobody signs a bundle. A reference has the hash of its blob, so a false table can only make a read fail.

const (
	bundleMagic  = "tfs-bundle\x00\x01\xfe"
	bundleHeader = len(bundleMagic) + 4
	bundleFormat = "%08x-%016x-%016x-%016x" + Suffix
	maxTable     = 16 << 20
	// maxPart is more than an honest writer's pack has.
	maxPart = packSize + records.MaxPolicy + records.MaxListing
	maxName = 80
)

// A Part is what an object has of one pack.
type Part struct {
	Number uint64
	Extents
	In        *Object
	positions []int64 // of each extent in the object
}

// place returns where the pack's byte at offset lies in the object, and how many consecutive bytes of the pack lie
// there.
func (p *Part) place(offset int64) (position, length int64) {
	i, isThere := p.find(offset)
	if !isThere {
		return 0, 0
	}
	return p.positions[i] + offset - p.Extents[i].Start, p.Extents[i].End - offset
}

type table []Part

func (t *table) Wire(c *ipc.Codec) {
	ipc.List(c, t, func(p *Part, c *ipc.Codec) {
		ipc.Number(c, &p.Number)
		ipc.List(c, &p.Extents, (*Extent).wire)
	})
}

// An Object is a pack, a bundle, or the draft of something.
type Object struct {
	Name string
	Size int64
	// Generation is 0 unless the object is a bundle. A new bundle's generation is above that of all earlier bundles of
	// the area.
	Generation uint32
	Parts      []Part // sorted by number; a bundle's are there once its table is read
	TableSize  int64

	first, last uint64 // the numbers of a bundle's packs lie between these
	checksum    uint64
}

// MayHold reports whether a bundle's name says that it may hold a part of a pack. It does not need the bundle's table.
func (o *Object) MayHold(number uint64) bool {
	return o.Generation > 0 && o.first <= number && number <= o.last
}

// MayHoldAny is [Object.MayHold] for sorted numbers.
func (o *Object) MayHoldAny(numbers []uint64) bool {
	i, _ := slices.BinarySearch(numbers, o.first)
	return i < len(numbers) && o.MayHold(numbers[i])
}

func (o *Object) part(number uint64) *Part {
	if i, isThere := slices.BinarySearchFunc(o.Parts, number, func(p Part, n uint64) int { return cmp.Compare(p.Number, n) }); isThere {
		return &o.Parts[i]
	}
	return nil
}

// setParts takes a table whose extents lie in the object from position on. If the table is malformed, the object gets
// no parts.
func (o *Object) setParts(parts table, position int64) {
	o.TableSize = position
	for i := range parts {
		p, end := &parts[i], int64(-1)
		for _, e := range p.Extents {
			if e.Start <= end || e.End <= e.Start || e.End > 2*math.MaxUint32 {
				return
			}
			p.positions, position, end = append(p.positions, position), position+e.End-e.Start, e.End
		}
		if p.In = o; i > 0 && p.Number <= parts[i-1].Number {
			return
		}
	}
	o.Parts = parts
}

// List returns the objects of an area but for its head and its notes, the newest generation first. It reads no table.
func (s *Store) List(area cover.Slot) (found []*Object, err error) {
	listed, err := s.Objects.List(s.Area(area))
	for _, entry := range listed {
		isOurs := strings.HasSuffix(entry.Name, Suffix) || strings.HasSuffix(entry.Name, objects.DraftSuffix)
		if !isOurs || len(entry.Name) > maxName || !records.IsName(entry.Name) {
			continue
		}
		o, pack := &Object{Name: s.Area(area) + "/" + entry.Name, Size: min(max(entry.Size, 0), math.MaxUint32)}, records.Pack{Area: area}
		_, _ = fmt.Sscanf(entry.Name, "%16x", &pack.Number) // each name is compared with what its numbers give
		_, _ = fmt.Sscanf(entry.Name, bundleFormat, &o.Generation, &o.first, &o.last, &o.checksum)
		if entry.Name != fmt.Sprintf(bundleFormat, o.Generation, o.first, o.last, o.checksum) {
			o.Generation = 0
		}
		if o.Name == s.Name(pack) {
			o.setParts(table{{Number: pack.Number, Extents: Extents{{0, o.Size}}}}, 0)
		}
		found = append(found, o)
	}
	slices.SortFunc(found, func(a, b *Object) int {
		return cmp.Or(cmp.Compare(b.Generation, a.Generation), cmp.Compare(a.Name, b.Name))
	})
	return found, err
}

// readAt returns as much as there is, and nothing of an object that is missing.
func (s *Store) readAt(name string, out []byte, offset int64) ([]byte, error) {
	n, err := s.Objects.ReadAt(name, out, offset)
	if errors.Is(err, io.EOF) || errors.Is(err, syscall.ENOENT) {
		err = nil
	}
	return out[:n], err
}

// ReadTable reads a bundle's table. If the table is damaged or has not arrived, the bundle gets no parts.
func (s *Store) ReadTable(o *Object) error {
	if o.Generation == 0 || o.Parts != nil {
		return nil
	}
	header, err := s.readAt(o.Name, make([]byte, bundleHeader), 0)
	if err != nil || len(header) < bundleHeader || !bytes.HasPrefix(header, []byte(bundleMagic)) {
		return err
	}
	length := int64(binary.LittleEndian.Uint32(header[len(bundleMagic):]))
	encoded, err := s.readAt(o.Name, make([]byte, min(length, maxTable, o.Size)), int64(bundleHeader))
	if parts := (table{}); err == nil && ipc.Unmarshal(encoded, &parts) == nil {
		o.setParts(parts, int64(bundleHeader)+length)
	}
	return err
}

func checksum(content []byte) uint64 {
	hash := sha256.Sum256(content)
	return binary.BigEndian.Uint64(hash[:])
}

// IsIntact reads a whole bundle, and compares it with the checksum in its name.
func (s *Store) IsIntact(bundle *Object) (bool, error) {
	content, err := s.readAt(bundle.Name, make([]byte, min(bundle.Size, packSize+maxPart+maxTable)), 0)
	return checksum(content) == bundle.checksum, err
}

// A Bundle is a bundle that is being made.
type Bundle struct {
	parts   table
	content []byte
	extents int
}

// Admits reports whether a part of the given pack can be added with the parts staying sorted.
func (b *Bundle) Admits(number uint64) bool {
	return len(b.parts) == 0 || b.parts[len(b.parts)-1].Number < number
}

// IsFull reports whether b is to be stored before more is added.
func (b *Bundle) IsFull() bool {
	const maxEntry = 24 // bytes in the table, for an extent and its pack
	return len(b.content)+maxEntry*b.extents >= packSize
}

// Copy adds blobs of one pack, which b must admit. It adds none unless all are authentic.
func (s *Store) Copy(b *Bundle, from *Part, blobs []records.Ref) error {
	var extents Extents
	for _, ref := range blobs {
		extents = extents.With(ref)
	}
	damage := damaged(from.In.Name)
	if extents = extents.Merged(); len(extents) == 0 || !from.Cover(extents) {
		return damage
	}
	first, _ := from.place(extents[0].Start)
	last, _ := from.place(extents[len(extents)-1].End - 1)
	if last-first >= maxPart {
		return damage
	}
	stored, err := s.readAt(from.In.Name, make([]byte, last+1-first), first)
	if err != nil || int64(len(stored)) <= last-first {
		return cmp.Or(err, damage)
	}
	cut := func(e Extent) []byte {
		position, _ := from.place(e.Start)
		return stored[position-first:][:e.End-e.Start]
	}
	if slices.ContainsFunc(blobs, func(ref records.Ref) bool { return sha256.Sum256(cut(extentOf(ref))) != ref.Hash }) {
		return damage
	}
	for _, e := range extents {
		b.content = append(b.content, cut(e)...)
	}
	b.parts, b.extents = append(b.parts, Part{Number: from.Number, Extents: extents}), b.extents+len(extents)
	return nil
}

// PutBundle stores a bundle, which must not be empty, durably in this member's area.
func (s *Store) PutBundle(b *Bundle, generation uint32) (*Object, error) {
	encoded := ipc.Marshal(&b.parts)
	content := slices.Concat(binary.LittleEndian.AppendUint32([]byte(bundleMagic), uint32(len(encoded))), encoded, b.content)
	o := &Object{Size: int64(len(content)), Generation: generation, first: b.parts[0].Number, last: b.parts[len(b.parts)-1].Number, checksum: checksum(content)}
	o.Name = s.Area(s.Own) + "/" + fmt.Sprintf(bundleFormat, o.Generation, o.first, o.last, o.checksum)
	o.setParts(b.parts, int64(bundleHeader+len(encoded)))
	return o, s.Objects.Write(o.Name, content)
}
