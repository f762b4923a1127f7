package fsproto

import (
	"fmt"
)

// A Scheme is a way to authenticate the content of a regular file. All catch the
// same attacks; docs/integrity.md says what each costs and leaks.
type Scheme uint8

// These numbers are stored in inodes.
const (
	// Inherit gives a new file the scheme of its directory.
	Inherit Scheme = iota
	// Merkle keeps a tree over all blocks.
	Merkle
	// Rand keeps the tree only over the blocks that look random. Any other block would look random if it were altered.
	Rand
	// Comp keeps the tree only over the blocks that do not compress. Any other block holds its own tag.
	Comp
)

var schemeNames = []string{Inherit: "", Merkle: "merkle", Rand: "rand", Comp: "comp"}

// Valid reports whether this release knows s.
func (s Scheme) Valid() bool { return int(s) < len(schemeNames) }

func (s Scheme) String() string {
	if !s.Valid() {
		return fmt.Sprint("number ", uint8(s))
	}
	return schemeNames[s]
}
