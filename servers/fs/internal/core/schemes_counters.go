//go:build !minimal

package core

import (
	"crypto/rand"
	"math"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

// maxSeries bounds the files whose series go on.
const maxSeries = 4096

// counters hands out write counters. If a leaf got the same one twice, its older content
// would verify. A leaf's link says how far it has counted, so a file's series, and with it
// the key, ends whenever a link may not be the last that was given out: when the file shrinks
// or gets a hole, when a tag takes a counter's place, and when a write fails. No series is
// stored as current, so all end in a crash or a restore too.
//
// The volume's lock guards it.
type counters struct {
	current map[fsproto.FileNumber]crypt.Series
	last    crypt.Series
}

func newCounters() counters {
	var start [8]byte
	_, _ = rand.Read(start[:]) // never fails
	return counters{map[fsproto.FileNumber]crypt.Series{}, crypt.Series(le.Uint64(start[:]))}
}

func (c *counters) endSeries(file fsproto.FileNumber) { delete(c.current, file) }

// next returns the counter for a leaf that is about to be sealed.
func (c *counters) next(leaf *block, generation crypt.Generation) crypt.Counter {
	previous, _ := leaf.home.link().Counter()
	series, goesOn := c.current[leaf.File]
	if !goesOn || previous.Writes == math.MaxUint32 {
		if len(c.current) == maxSeries {
			clear(c.current)
		}
		c.last++
		series, c.current[leaf.File] = c.last, c.last
	}
	if previous.Series != series || previous.Generation != generation {
		previous.Writes = 0
	}
	return crypt.Counter{Series: series, Writes: previous.Writes + 1, Generation: generation}
}

// settle ends the file's series if the leaf's link will no longer show its last counter. Call it before the leaf's slot
// gets link.
func (c *counters) settle(leaf *block, link crypt.Link, stored bool) {
	previous, counted := leaf.home.link().Counter()
	if !stored || link.HasTag() && counted && previous.Series == c.current[leaf.File] {
		c.endSeries(leaf.File)
	}
}
