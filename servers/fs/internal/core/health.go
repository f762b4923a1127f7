package core

import (
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/store"
)

// spareBlocks is how far write-back may fill the cache beyond its size during an outage. It
// holds what Linux lets a mount have dirty on a machine with 64 GiB.
const spareBlocks = 128 << 20 / blockCost

// A changeKind says what a change may do while nothing can be committed.
type changeKind uint8

const (
	ordinary changeKind = iota
	// freeing goes on while the store is full.
	freeing
	// writeBack was acknowledged to a program already, by the kernel behind a mount. It is kept while the store is away.
	writeBack
)

func writeBackFrom(place Place) changeKind {
	if place.Origin != 0 {
		return writeBack
	}
	return ordinary
}

// Admit implements [volume.Volume].
func (v *Volume) Admit() error { return v.admit(ordinary) }

// admit lets a change in once the cache has room for it, and the store is not known to be unable to commit it.
func (v *Volume) admit(kind changeKind) error {
	if !v.mode.Writes() {
		return syscall.EROFS
	}
	hasSpareRoom := func(c *cache) bool { return c.dirty < c.capacity+spareBlocks }
	if health := v.store.Health(); kind == writeBack && health.State == fsproto.Waiting && !store.IsFull(health.Cause) && v.holds(hasSpareRoom) {
		return nil
	}
	err := v.store.Retry(func() error {
		err := v.proveStore()
		if err == nil {
			err = v.flushWhile((*cache).full)
		}
		if kind == writeBack && store.IsInterruption(err) && v.holds(hasSpareRoom) {
			return nil
		}
		return err
	})
	if kind == freeing && store.IsFull(err) && !v.holds((*cache).overflowing) {
		return nil
	}
	return err
}

// proveStore commits, if anything has gone wrong since the last commit.
func (v *Volume) proveStore() error {
	if v.store.Health().Cause == nil {
		return nil
	}
	v.flushing.Lock()
	defer v.flushing.Unlock()
	return v.save(evenIfUnchanged)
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
