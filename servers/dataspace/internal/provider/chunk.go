package provider

import (
	"container/list"
	"errors"
	"iter"
	"math/bits"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// chunkPages is the unit of eviction, and of reading ahead.
const chunkPages = fsproto.WindowSize / pageSize

// A pageSet has one bit for each page of a chunk.
type pageSet uint64

const allPages pageSet = 1<<chunkPages - 1

func (s pageSet) count() int { return bits.OnesCount64(uint64(s)) }

// A chunk is the state of consecutive pages of a replica.
type chunk struct {
	replica        *replica
	index          uint64
	present, dirty pageSet
	queued         *list.Element
}

// pagesIn returns the pages of c that lie between the file's pages first and end.
func (c *chunk) pagesIn(first, end uint64) pageSet {
	below := func(page uint64) pageSet { return 1<<(max(page, c.index*chunkPages)-c.index*chunkPages) - 1 }
	return below(end) &^ below(first)
}

// runs yields the first page and the end of each run of pages, as numbers in the file.
func (c *chunk) runs(pages pageSet) iter.Seq2[uint64, uint64] {
	return func(yield func(first, end uint64) bool) {
		for pages != 0 {
			skipped := bits.TrailingZeros64(uint64(pages))
			first := c.index*chunkPages + uint64(skipped)
			end := first + uint64(bits.TrailingZeros64(^uint64(pages>>skipped)))
			if pages &^= c.pagesIn(first, end); !yield(first, end) {
				return
			}
		}
	}
}

// writeBack makes pages clean. If the fs server refuses them, they stay dirty.
func (c *chunk) writeBack(pages pageSet) error {
	r := c.replica
	for first, end := range c.runs(c.dirty & pages) {
		writer := r.writer()                 // pages are dirty only while the replica has a writer
		unprotected := r.protect(first, end) // first, or a write could slip in after the copy
		err := writer.write(first*pageSize, min(end*pageSize, r.file.size)-first*pageSize)
		if errors.Is(err, errEnded) || err == nil && unprotected != nil {
			r.fail() // the mapping was revoked, or its writes can no longer be tracked
			return nil
		}
		if err != nil {
			return err
		}
		c.dirty &^= c.pagesIn(first, end)
	}
	return nil
}

// unmap writes back consecutive pages and takes them away.
func (c *chunk) unmap(pages pageSet) error {
	if err := c.writeBack(pages); err != nil {
		return err
	}
	if present := uint64(c.present & pages); present != 0 { // in one go, with any holes between
		const punch = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE
		first, end := int64(bits.TrailingZeros64(present)), int64(bits.Len64(present))
		if unix.Fallocate(int(c.replica.memory), punch, (int64(c.index)*chunkPages+first)*pageSize, (end-first)*pageSize) != nil {
			_ = c.replica.saveAndFail() // otherwise the app would keep a stale page
			return nil                  //nolint:nilerr // its pages are gone, which is what was wanted
		}
	}
	c.replica.file.provider.setPresent(c, c.present&^pages)
	return nil
}
