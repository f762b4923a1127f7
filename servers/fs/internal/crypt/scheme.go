//go:build !minimal

package crypt

import (
	"encoding/binary"
	"math"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A Scheme stores a leaf so that it proves itself, if its content allows that. Such
// a leaf needs no tag in its parent. A Scheme is safe for concurrent use.
type Scheme interface {
	// Seal fills stored from page, or reports that this content needs a tag.
	Seal(stored, page *Page, tweak Tweak) (provesItself bool)
	// Open fills page if Seal has made stored, which it may overwrite, with this tweak.
	Open(page, stored *Page, tweak Tweak) (authentic bool)
}

// A Tweak is a leaf's index and its number of writes. None is used twice with one key.
type Tweak [12]byte

// Schemes makes each scheme that this server was built with from a key of 32 bytes.
type Schemes map[fsproto.Scheme]func(key []byte) Scheme

type schemeKeys struct {
	schemes       Schemes
	recentSchemes recent[schemeKey, Scheme]
}

type schemeKey struct {
	file       fsproto.FileNumber
	scheme     fsproto.Scheme
	series     Series
	generation Generation
}

func (k *Keys) forLeaf(at Address, counter Counter) (scheme Scheme, tweak Tweak) {
	binary.LittleEndian.PutUint64(tweak[0:], at.Index)
	binary.LittleEndian.PutUint32(tweak[8:], counter.Writes)
	name := schemeKey{at.File, at.Scheme, counter.Series, counter.Generation}
	return k.recentSchemes.get(uint64(at.File)*31+uint64(counter.Series), name, func() Scheme {
		context := binary.LittleEndian.AppendUint64(fileContext(at.File, counter.Generation), uint64(counter.Series))
		return k.schemes[at.Scheme](k.master.Derive(at.Scheme.String(), context))
	}), tweak
}

// SealLeaf is [Keys.Seal] for a leaf of a file with a scheme. It uses counter if the leaf can prove itself.
func (k *Keys) SealLeaf(out []byte, page *Page, at Address, counter Counter) Link {
	if k.schemes[at.Scheme] != nil {
		s := scratches.Get().(*scratch)
		defer scratches.Put(s)
		if scheme, tweak := k.forLeaf(at, counter); scheme.Seal(s.page(), page, tweak) {
			copy(out, s.page()[:])
			return counter.Link()
		}
	}
	return k.Seal(out, page, at, counter.Generation)
}

func (k *Keys) openCounted(page *Page, stored []byte, at Address, link Link) (hasCounter, authentic bool) {
	counter, hasCounter := link.Counter()
	if !hasCounter || k.schemes[at.Scheme] == nil {
		return hasCounter, false
	}
	s := scratches.Get().(*scratch)
	defer scratches.Put(s)
	*s.page() = Page(stored)
	scheme, tweak := k.forLeaf(at, counter)
	return true, scheme.Open(page, s.page(), tweak)
}

// Folded links to a node that is not stored: its parent describes what lies below it.
var Folded = Counter{Generation: math.MaxUint32}.Link()

// Lost links to no block at all. It marks the blocks below a damaged node, until a repair has restored them.
var Lost = Link{nonceSize: 1}

// HasTag reports whether the child is a block that was sealed with GCM.
func (l *Link) HasTag() bool { return [tagSize]byte(l.tag()) != [tagSize]byte{} }

// A Series selects a key of a file's scheme.
type Series uint64

// A Counter names one write of a leaf that proves itself. No leaf may get the same one twice.
type Counter struct {
	Series     Series
	Writes     uint32 // from 1
	Generation Generation
}

// Link returns the link to a leaf that has this counter, or to a node whose leaves all have it.
func (c Counter) Link() (l Link) {
	binary.LittleEndian.PutUint64(l[0:], uint64(c.Series))
	binary.LittleEndian.PutUint32(l[8:], c.Writes)
	binary.LittleEndian.PutUint32(l[nonceSize+tagSize:], uint32(c.Generation))
	return l
}

// Counter undoes [Counter.Link].
func (l *Link) Counter() (c Counter, isCounter bool) {
	c = Counter{Series(binary.LittleEndian.Uint64(l[0:])), binary.LittleEndian.Uint32(l[8:]), l.Generation()}
	if l.HasTag() || c.Writes == 0 {
		return Counter{}, false
	}
	return c, true
}

func (s *scratch) page() *Page { return (*Page)(s.data[:]) }
