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

// admit waits until a change of the given size may proceed. The cache must have room for the change, and the store must
// not be known to refuse commits.
func (v *Volume) admit(kind changeKind, bytes int) error {
	if !v.mode.Writes() {
		return syscall.EROFS
	}
	if !v.hasReclaimed.Load() && !v.hasReclaimed.Swap(true) {
		if v.mode == sealedproto.ModeWrite && v.store.WantsCheckpoint() { // for example on a new machine, whose first changes need a checkpoint of its own to start from
			_ = v.Checkpoint() // if this fails, the change meets the same failure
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
