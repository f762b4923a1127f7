package core

import (
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/store"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// A changeKind says what a change may do while nothing can be committed.
type changeKind uint8

const (
	ordinary changeKind = iota
	// freeing goes on while the store is full.
	freeing
)

// Admit implements [volume.Volume].
func (v *Volume) Admit() error { return v.admit(ordinary, 0) }

// admit lets a change of so many bytes in once the cache has room for it, and the store is not known to be unable to commit it.
func (v *Volume) admit(kind changeKind, bytes int) error {
	if !v.mode.Writes() {
		return syscall.EROFS
	}
	if !v.hasReclaimed.Load() && !v.hasReclaimed.Swap(true) {
		if v.mode == sealedproto.ModeWrite && v.store.WantsCheckpoint() { // as for a newcomer, whose first changes need a state of its own to start from
			_ = v.Checkpoint() // the change meets a failure itself
		}
		v.reclaimOrphans()
	}
	err := v.store.Retry(func() error {
		if err := v.proveStore(kind == ordinary && v.wouldKeepMuchWaiting(bytes)); err != nil {
			return err
		}
		return v.flushWhile((*cache).full)
	})
	if kind == freeing && store.IsFull(err) && !v.holds((*cache).overflowing) {
		return nil
	}
	return err
}

func (v *Volume) wouldKeepMuchWaiting(bytes int) bool {
	return v.holds(func(c *cache) bool {
		return uint64(len(c.leaves)+bytes/blockSize)+v.changed-v.committed > store.MaxWaitingWhenFull
	})
}

// proveStore commits, if anything has gone wrong since the last commit, or if the disk may lack room for more than is waiting.
func (v *Volume) proveStore(addsMuch bool) error {
	if v.store.Health().Cause == nil && (!addsMuch || !v.store.IsNearlyFull()) {
		return nil
	}
	v.flushing.Lock()
	defer v.flushing.Unlock()
	if err := v.save(evenIfUnchanged); err != nil {
		return err
	}
	return v.save(transactionWillDo) // the store may now want a checkpoint, to free what was removed
}

// Health implements [volume.Volume].
func (v *Volume) Health() fsproto.Health {
	health := v.store.Health()
	v.mu.Lock()
	defer v.mu.Unlock()
	health.Unsaved, health.SavedAt = v.changed-v.committed, fsproto.TimeOf(v.savedAt)
	return health
}

// ObserveHealth implements [volume.Volume]. It also has the volume wait out outages from now on.
func (v *Volume) ObserveHealth(observer func()) {
	v.store.Observe(func() {
		if observer(); v.store.AwaitsCommit() {
			v.wakeUp()
		}
	})
}
