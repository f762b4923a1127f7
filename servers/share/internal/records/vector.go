package records

import (
	"cmp"
	"slices"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
)

// A Dot names one commit of one writer.
type Dot struct {
	Writer   cover.Slot
	Sequence uint64
}

// A Vector has at most one dot for each writer, in order. Its methods leave it as it is.
type Vector []Dot

// Wire implements [ipc.Message].
func (v *Vector) Wire(c *ipc.Codec) {
	ipc.List(c, v, func(d *Dot, c *ipc.Codec) {
		ipc.Number(c, &d.Writer)
		ipc.Number(c, &d.Sequence)
	})
}

// isValid bounds sequences by the clock. So whatever sequence one writer claims for another, the other can still go
// higher.
func (v Vector) isValid() bool {
	now := uint64(time.Now().UnixNano())
	for i, dot := range v {
		if i > 0 && dot.Writer <= v[i-1].Writer || dot.Sequence == 0 || dot.Sequence > now {
			return false
		}
	}
	return true
}

func (v Vector) find(writer cover.Slot) (int, bool) {
	return slices.BinarySearchFunc(v, writer, func(d Dot, writer cover.Slot) int { return cmp.Compare(d.Writer, writer) })
}

// Of returns the sequence of a writer, or 0.
func (v Vector) Of(writer cover.Slot) uint64 {
	if i, found := v.find(writer); found {
		return v[i].Sequence
	}
	return 0
}

// Covers reports whether whoever has seen v has seen all of other.
func (v Vector) Covers(other Vector) bool {
	return !slices.ContainsFunc(other, func(d Dot) bool { return v.Of(d.Writer) < d.Sequence })
}

// Meets reports whether the two have a dot in common.
func (v Vector) Meets(other Vector) bool {
	return slices.ContainsFunc(other, func(d Dot) bool { return v.Of(d.Writer) == d.Sequence })
}

// Join returns the least vector that covers both.
func (v Vector) Join(other Vector) Vector {
	if v.Covers(other) {
		return v
	}
	v = slices.Clone(v)
	for _, dot := range other {
		if i, found := v.find(dot.Writer); found {
			v[i].Sequence = max(v[i].Sequence, dot.Sequence)
		} else {
			v = slices.Insert(v, i, dot)
		}
	}
	return v
}
