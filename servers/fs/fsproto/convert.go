//go:build !minimal

package fsproto

import (
	"fmt"
	"io/fs"
	"slices"
)

// This file holds the conversions that only clients need.

// FileMode converts m to Go's form.
func (m Mode) FileMode() fs.FileMode {
	converted := kinds[m.Kind()] | fs.FileMode(m).Perm()
	for i, bit := range specialBits {
		if m&(0o1000<<i) != 0 {
			converted |= bit
		}
	}
	return converted
}

// ModeOf converts from Go's form.
func ModeOf(mode fs.FileMode) Mode {
	converted := Mode(mode.Perm())
	for i, bit := range specialBits {
		if mode&bit != 0 {
			converted |= 0o1000 << i
		}
	}
	for kind, bits := range kinds {
		if mode.Type() == bits {
			converted |= kind
		}
	}
	return converted
}

var specialBits = [...]fs.FileMode{fs.ModeSticky, fs.ModeSetgid, fs.ModeSetuid} // from 0o1000 up

// Schemes lists all integrity schemes.
func Schemes() []Scheme { return []Scheme{Merkle, Rand, Comp} }

// MarshalText implements [encoding.TextMarshaler].
func (s Scheme) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *Scheme) UnmarshalText(name []byte) error {
	i := slices.Index(schemeNames, string(name))
	if i < 0 {
		return fmt.Errorf("%q is no integrity scheme; they are merkle, rand and comp", name)
	}
	*s = Scheme(i)
	return nil
}
