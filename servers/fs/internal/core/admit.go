package core

import (
	"syscall"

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
		if err := v.probeStore(kind, bytes); err != nil {
			return err
		}
		return v.flushWhile((*cache).full)
	})
	if kind == freeing && store.IsFull(err) && !v.testCache((*cache).overHardLimit) {
		return nil
	}
	return err
}
