package core

import (
	"cmp"
	"slices"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

const (
	// checkpointDelay bounds how long a change stays unsaved.
	checkpointDelay = 4 * time.Second
	// checkpointBlocks bounds what the block server has to hold back.
	checkpointBlocks = 128 << 10
)

// background is the state of the goroutine that flushes. It sleeps while the volume is idle.
type background struct {
	wake     chan struct{}
	timer    *time.Timer // runs while there are unsaved changes
	stopping chan struct{}
}

func newBackground() background {
	b := background{wake: make(chan struct{}, 1), timer: time.NewTimer(checkpointDelay), stopping: make(chan struct{})}
	b.timer.Stop()
	return b
}

// stopWork returns once the goroutine has ended its work.
func (b *background) stopWork() { b.stopping <- struct{}{} }

// noteChange needs the volume's lock.
func (v *Volume) noteChange() {
	if !v.unsaved {
		v.unsaved = true
		v.timer.Reset(checkpointDelay)
	}
	if v.cache.needsFlush() {
		select {
		case v.wake <- struct{}{}:
		default:
		}
	}
}

// work drops errors: what failed stays dirty, and whoever needs it flushed tries again and is told.
func (v *Volume) work() {
	for {
		select {
		case <-v.wake:
			_ = v.flushWhile((*cache).needsFlush)
		case <-v.timer.C:
			_ = v.Sync()
		case <-v.stopping:
			return
		}
	}
}

// makeRoom makes a writer wait while the cache is full of changes.
func (v *Volume) makeRoom() error { return v.flushWhile((*cache).full) }

// flushWhile flushes while needed holds, for at most one cache's worth, so that
// other writers cannot keep the caller here.
func (v *Volume) flushWhile(needed func(*cache) bool) error {
	holds := func() bool {
		v.mu.Lock()
		defer v.mu.Unlock()
		return needed(&v.cache)
	}
	for batches := v.cache.capacity/blockproto.WindowBlocks + 8; batches > 0 && holds(); batches-- {
		v.flushing.Lock()
		var err error
		if v.uncommitted >= checkpointBlocks {
			err = v.checkpoint()
		} else if holds() {
			_, err = v.flushBatch(false)
		}
		if v.flushing.Unlock(); err != nil {
			return err
		}
	}
	return nil
}

// flushBatch sends one batch to the store. It needs the flushing lock.
func (v *Volume) flushBatch(everything bool) (sent bool, err error) {
	v.mu.Lock()
	var blocks []*block
	discards := min(len(v.cache.discards), blockproto.MaxDiscards)
	batch := blockproto.Batch{Discards: slices.Clone(v.cache.discards[:discards])}
	if discards == len(v.cache.discards) { // a discard must not come after a later write
		blocks = v.cache.takeDirty(everything)
	}
	for _, b := range blocks {
		b.sealing = b.data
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
		batch.Writes.Add(blockproto.Container(b.File), position(b.Address))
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
	v.cache.evict()
	return true, err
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
