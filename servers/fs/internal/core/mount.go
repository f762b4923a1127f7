//go:build !minimal

package core

import (
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/store"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

// This file holds what a volume offers to clients that cache, and to clients that wait out its outages.

// Observe makes the volume call observer for every change from now on, under the volume's lock.
func (v *Volume) Observe(observer func(volume.Origin, fsproto.Change)) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.observer = observer
}

// Space returns what the store says of its disk.
func (v *Volume) Space() (blockproto.Space, error) { return v.store.Space() }

// notifyObserver tells the observer which inodes and names an operation has changed.
func (t *tx) notifyObserver() {
	observe, op := t.v.observer, &t.op
	if observe == nil || op.kind == opReclaim {
		return
	}
	content := op.kind == opResize || op.kind == opPunch || op.fields&fsproto.SetModified != 0
	for _, in := range t.changed {
		observe(op.at.Origin, fsproto.Change{File: in.File, Content: content})
	}
	for _, place := range []Place{op.at, op.to} {
		if place.Path != "" && op.kind != opCreateUnnamed {
			observe(op.at.Origin, fsproto.Change{File: place.Base, Name: place.Path})
		}
	}
}

// Grow makes an open file at least as large as size.
func (v *Volume) Grow(file Place, size uint64) error {
	return v.update(func(t *tx) error {
		in, err := t.inode(file.Base)
		if err == nil && in.Size < size {
			_, err = t.do(operation{kind: opResize, at: file, size: size})
		}
		return err
	})
}

// RenameLeaving is one transaction with two records, which no commit can come between.
func (v *Volume) RenameLeaving(from, to Place, onConflict fsproto.OnConflict, spec fsproto.NewFile) error {
	return v.update(func(t *tx) error {
		if _, err := t.do(operation{kind: opRename, at: from, to: to, onConflict: onConflict}); err != nil {
			return err
		}
		rename := t.op
		t.onCommit = append(t.onCommit, func() {
			create := t.op
			t.op = rename
			v.journal.add(&t.op, t.now, t.unrepeatable)
			t.notifyObserver()
			t.op = create
		})
		_, err := t.do(operation{kind: opCreate, at: from, spec: spec})
		return err
	})
}

// Admit implements [volume.Volume].
func (v *Volume) Admit() error { return v.admit(ordinary, 0) }

func (v *Volume) exceedsPendingLimit(bytes int) bool {
	return v.testCache(func(c *cache) bool {
		return uint64(len(c.leaves)+bytes/blockSize)+v.changed-v.committed > store.MaxWaitingWhenFull
	})
}

// probeStore commits, to find out whether the store works. It does so only if something has failed since the last
// commit, or if the disk may lack room for more changes.
func (v *Volume) probeStore(kind changeKind, bytes int) error {
	addsMuch := kind == ordinary && v.exceedsPendingLimit(bytes)
	if v.store.Health().Cause == nil && (!addsMuch || !v.store.IsNearlyFull()) {
		return nil
	}
	v.flushing.Lock()
	defer v.flushing.Unlock()
	if err := v.save(wantCommitEvenIfUnchanged); err != nil {
		return err
	}
	return v.save(wantTransaction) // the store may now want a checkpoint, to free what was removed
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
