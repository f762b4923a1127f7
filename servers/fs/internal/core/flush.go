package core

import (
	"cmp"
	"slices"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

// sealsPerGeneration is half of what GCM allows with random nonces. The other
// half covers a generation that a crash makes the next writer use again.
const sealsPerGeneration = 1 << 31

// holds tests the cache.
func (v *Volume) holds(condition func(*cache) bool) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return condition(&v.cache)
}

// flushWhile flushes while needed holds, for at most one cache's worth, so that
// other writers cannot keep the caller here.
func (v *Volume) flushWhile(needed func(*cache) bool) (err error) {
	for batches := v.cache.capacity/blockproto.BatchBlocks + 8; batches > 0 && err == nil && v.holds(needed); batches-- {
		v.flushing.Lock()
		if v.commitIsDue() {
			err = v.save(transactionWillDo)
		} else if v.holds(needed) {
			_, err = v.flushBatch(whatIsDue)
		}
		v.flushing.Unlock()
	}
	return err
}

// flushBatch sends one batch to the store. It needs the flushing lock.
func (v *Volume) flushBatch(wanted reach) (sent bool, err error) {
	v.mu.Lock()
	var blocks []*block
	discards := min(len(v.cache.discards), blockproto.MaxDiscards)
	batch := blockproto.Batch{Discards: slices.Clone(v.cache.discards[:discards])}
	if discards == len(v.cache.discards) { // a discard must not come after a later write
		blocks = v.cache.takeDirty(wanted)
	}
	for _, b := range blocks {
		b.sealing, b.isNew = b.data, *b.home.link() == crypt.Link{}
	}
	v.mu.Unlock()
	if len(blocks)+discards == 0 {
		return false, nil
	}

	slices.SortFunc(blocks, func(a, b *block) int {
		return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(position(a.Address), position(b.Address)))
	})
	generation := v.generationFor(len(blocks))
	links := make([]crypt.Link, len(blocks))
	for i, b := range blocks {
		links[i] = v.keys.Seal(v.store.WriteWindow()[i*blockSize:], b.sealing, b.Address, generation)
		batch.Add(blockproto.Container(b.File), position(b.Address), b.hints())
	}
	err = v.store.Write(&batch)

	v.mu.Lock()
	defer v.mu.Unlock()
	if err == nil {
		v.cache.discards = v.cache.discards[discards:]
	}
	for i, b := range blocks {
		v.cache.flushed(b, links[i], err == nil)
	}
	if err == nil {
		v.journal.addLinks(blocks, links)
	}
	v.cache.evict()
	return true, err
}

func (b *block) hints() (hints blockproto.Hints) {
	if b.isNew {
		hints |= blockproto.New
	}
	if !b.content || b.Level > 0 {
		hints |= blockproto.Provisional
	}
	return hints
}

// generationFor counts blocks that are about to be sealed.
func (v *Volume) generationFor(blocks int) crypt.Generation {
	v.heldBlocks += uint64(blocks)
	if v.sealed += uint64(blocks); v.sealed > sealsPerGeneration {
		v.generation, v.sealed = v.generation+1, uint64(blocks)
	}
	return v.generation
}

// flushed records the outcome of writing b.
func (c *cache) flushed(b *block, link crypt.Link, stored bool) {
	unchanged := b.data == b.sealing
	b.sealing = nil
	switch {
	case b.data == nil: // cut off meanwhile
	case !stored:
		c.markDirty(b)
	default:
		if unchanged {
			c.markClean(b)
		}
		*b.home.link() = link
		c.markDirty(b.home.parent)
	}
}
