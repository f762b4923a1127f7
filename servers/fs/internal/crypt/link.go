package crypt

import (
	"encoding/binary"
	"math"
)

// LinkSize is the size of a [Link].
const LinkSize = nonceSize + tagSize + 4

// A Link is a parent's record of a child: nonce, tag and generation. Only one
// content opens under it, so it proves freshness too. The zero Link is a hole.
//
// In a file with a [Scheme], a link with no tag is a [Counter], or else [Folded].
type Link [LinkSize]byte

// Folded links to a node that is not stored: its parent describes what lies below it.
var Folded = Counter{Generation: math.MaxUint32}.Link()

// Lost links to no block at all. It marks what lay below a damaged node, until a repair has put that back.
var Lost = Link{nonceSize: 1}

func (l *Link) nonce() []byte { return l[:nonceSize] }
func (l *Link) tag() []byte   { return l[nonceSize : nonceSize+tagSize] }

// HasTag reports whether the child is a block that was sealed with GCM.
func (l *Link) HasTag() bool { return [tagSize]byte(l.tag()) != [tagSize]byte{} }

// Generation returns the one in which the child was sealed.
func (l *Link) Generation() Generation {
	return Generation(binary.LittleEndian.Uint32(l[nonceSize+tagSize:]))
}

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
