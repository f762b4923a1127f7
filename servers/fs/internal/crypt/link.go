package crypt

import (
	"encoding/binary"
)

// LinkSize is the size of a [Link].
const LinkSize = nonceSize + tagSize + 4

// A Link is a parent's record of a child: nonce, tag and generation. Only one
// content opens under it, so it proves freshness too. The zero Link is a hole.
//
// In a file with a [Scheme], a link with no tag is a [Counter], or else [Folded].
type Link [LinkSize]byte

func (l *Link) nonce() []byte { return l[:nonceSize] }
func (l *Link) tag() []byte   { return l[nonceSize : nonceSize+tagSize] }

// Generation returns the generation in which the child was sealed.
func (l *Link) Generation() Generation {
	return Generation(binary.LittleEndian.Uint32(l[nonceSize+tagSize:]))
}
