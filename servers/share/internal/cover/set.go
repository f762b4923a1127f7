package cover

import (
	"iter"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
)

// A Slot is a member's place among the leaves. It is never given to another member.
type Slot uint16

// A Set has a bit for each slot. Its methods leave it as it is.
type Set []byte

// Wire implements [ipc.Message].
func (s *Set) Wire(c *ipc.Codec) { c.Bytes((*[]byte)(s)) }

// Has reports whether slot is in s.
func (s Set) Has(slot Slot) bool { return int(slot/8) < len(s) && s[slot/8]&(1<<(slot%8)) != 0 }

// SetOf returns the set of some slots.
func SetOf(slots ...Slot) (s Set) {
	for _, slot := range slots {
		s = append(s, make(Set, max(int(slot/8)+1-len(s), 0))...)
		s[slot/8] |= 1 << (slot % 8)
	}
	return s
}

// Union returns the slots that are in either set.
func (s Set) Union(other Set) Set {
	s = append(slices.Clone(s), other[min(len(s), len(other)):]...)
	for i, bits := range other {
		s[i] |= bits
	}
	return s
}

// Without returns the slots of s that are not in other.
func (s Set) Without(other Set) Set {
	s = slices.Clone(s)
	for i := range min(len(s), len(other)) {
		s[i] &^= other[i]
	}
	return s
}

// Contains reports whether all of other are in s.
func (s Set) Contains(other Set) bool {
	return !slices.ContainsFunc(other.Without(s), func(bits byte) bool { return bits != 0 })
}

// All yields the slots in order.
func (s Set) All() iter.Seq[Slot] {
	return func(yield func(Slot) bool) {
		for slot := range min(8*len(s), slots) {
			if s.Has(Slot(slot)) && !yield(Slot(slot)) {
				return
			}
		}
	}
}
