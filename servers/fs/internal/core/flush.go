package core

import (
	"cmp"
	"slices"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// sealsPerGeneration is half of what GCM allows with random nonces. The other half is a margin: after a crash before
// the first commit, the next writer uses the same generation again.
const sealsPerGeneration = 1 << 31

// testCache evaluates condition under the volume's lock.
func (v *Volume) testCache(condition func(*cache) bool) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return condition(&v.cache)
}

// flushWhile flushes while needed holds, for at most one cache's worth, so that
// other writers cannot keep the caller here.
func (v *Volume) flushWhile(needed func(*cache) bool) (err error) {
	for batches := v.cache.configured/blockproto.BatchBlocks + 8; batches > 0 && err == nil && v.testCache(needed); batches-- {
		v.flushing.Lock()
		if err = v.store.Unavailable(); err == nil && v.commitIsDue() {
			err = v.save(wantTransaction)
		} else if err == nil && v.testCache(needed) {
			err = v.send(v.prepareBatch(flushDue))
		}
		v.flushing.Unlock()
	}
	return err
}

// A writeBatch is a batch whose blocks are sealed into the window. There is one at a time, under the flushing lock.
type writeBatch struct {
	blockproto.Batch
	blocks []*block
	links  []crypt.Link
	last   bool // no dirty leaf and no discard was left behind
	folded bool // some nodes needed no storing, but have left more to flush
}

func (f *writeBatch) empty() bool { return len(f.blocks)+len(f.Discards) == 0 }

func (v *Volume) prepareBatch(wanted flushScope) *writeBatch {
	v.mu.Lock()
	f := &writeBatch{}
	var dirty []*block
	f.Discards = slices.Clone(v.cache.discards[:min(len(v.cache.discards), blockproto.MaxDiscards)])
	if len(f.Discards) == len(v.cache.discards) { // a discard must not come after a later write
		dirty = v.cache.takeDirty(wanted)
		f.last = len(v.cache.leaves) == 0
	}
	generation := v.generationFor(len(dirty))
	jobs := make([]sealJob, 0, len(dirty))
	for _, b := range dirty {
		c := v.sealJobFor(b, generation)
		if c.page == nil {
			f.folded = true
			continue
		}
		b.sealing, b.isNew, jobs = b.data, *b.home.link() == crypt.Link{}, append(jobs, c)
	}
	v.mu.Unlock()

	slices.SortFunc(jobs, func(a, b sealJob) int {
		return cmp.Or(cmp.Compare(container(a.Address), container(b.Address)), cmp.Compare(position(a.Address), position(b.Address)))
	})
	v.heldBlocks += uint64(len(f.Discards))
	defer stage.Seal.End(stage.Begin())
	f.blocks, f.links = dirty[:len(jobs)], make([]crypt.Link, len(jobs))
	for i, c := range jobs {
		f.blocks[i], f.links[i] = c.block, v.seal(v.store.WriteWindow()[i*blockSize:], c, generation)
		f.Add(container(c.Address), position(c.Address), c.hints())
	}
	return f
}

// finishBatch records whether a batch was stored. The caller must hold the volume's lock.
func (v *Volume) finishBatch(f *writeBatch, stored bool) {
	if stored {
		v.cache.discards = v.cache.discards[len(f.Discards):]
	} else { // otherwise repeated failures would force a checkpoint, for which a full store has no room
		v.heldBlocks -= uint64(len(f.blocks) + len(f.Discards))
	}
	for i, b := range f.blocks {
		v.settleCounter(b, f.links[i], stored)
		v.cache.flushed(b, f.links[i], stored)
	}
	v.cache.evict(v.store.ExcessBlocks())
}

// send stores a batch outside a commit.
func (v *Volume) send(f *writeBatch) error {
	if f.empty() {
		return nil
	}
	err := v.store.Write(&f.Batch)
	v.mu.Lock()
	defer v.mu.Unlock()
	if err == nil {
		v.journal.addLinks(f)
		v.journal.bound()
	}
	v.finishBatch(f, err == nil)
	return err
}

func (b *block) hints() (hints blockproto.Hints) {
	if b.isNew {
		hints |= blockproto.New
	}
	if !b.content {
		hints |= blockproto.Provisional | blockproto.Shared
	} else if b.Level > 0 {
		hints |= blockproto.Provisional
	}
	return hints
}

// generationFor counts blocks that are about to be sealed, and returns the generation to seal them in.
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
		*b.home.link(), b.spilled = link, false
		if c.markDirty(b.home.parent); b.dropBehind && unchanged && b.pins == 0 {
			c.drop(b)
		}
	}
}
