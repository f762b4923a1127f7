package core

import (
	"fmt"
	"slices"
	"time"

	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// A checkpoint is forced beyond these, which bounds the block server's memory and the work of a replay.
const (
	maxJournalBytes = 8 << 20
	maxHeldBlocks   = 64 << 10
)

// A commitKind is the kind of commit that a caller prefers.
type commitKind uint8

const (
	wantTransaction           commitKind = iota
	wantCommitEvenIfUnchanged            // like wantTransaction, to see whether the store can commit
	wantCheckpoint
)

// beginWriting gives this opening a new writer ID. Once a commit under that ID is anchored, no later state that the
// store may have withheld is accepted. An ordinary opening commits nothing before its first change, so that reading
// leaves the store alone.
func (v *Volume) beginWriting(anchor, expected sealedproto.State) error {
	// Building on a store that is only half delivered would fork it.
	if _, err := v.Stat(Place{Base: volume.RootDirectory}); err != nil && !v.mode.Salvages() {
		return fmt.Errorf("the top directory: %w", err)
	}
	if v.beginWriter(anchor); v.mode == sealedproto.ModeWrite {
		return nil
	}
	return v.commitOpening(anchor, expected)
}

func (v *Volume) beginWriter(anchor sealedproto.State) {
	v.history.extend(sealedproto.State{Writer: v.store.Session(), Sequence: max(v.recovery.Version, anchor.Sequence)})
	v.trimHistory(anchor)
	v.generation, v.sealed = v.generation+1, 0 // nobody knows how many blocks the last writer sealed after its last commit
}

// Sync makes all earlier changes durable. Callers that arrive during one commit share the next.
func (v *Volume) Sync() error {
	v.mu.Lock()
	needed, isSaved := v.changed, v.committed == v.changed
	v.mu.Unlock()
	if v.store.CheckAgain(); isSaved { // even while a checkpoint waits for the store
		return v.store.Lost()
	}
	return v.withStore(func() error {
		if v.committed >= needed {
			return v.store.Lost()
		}
		return v.save(wantTransaction)
	})
}

// withStore runs change under the flushing lock, and again if an outage interrupts it. It waits with no lock held.
func (v *Volume) withStore(change func() error) error {
	return v.store.Retry(func() error {
		v.flushing.Lock()
		defer v.flushing.Unlock()
		return change()
	})
}

func (v *Volume) lockAndSave(wanted commitKind) error {
	return v.withStore(func() error { return v.save(wanted) })
}

// Checkpoint commits a checkpoint even if nothing has changed. It must follow a [Volume.Admit] that has succeeded.
func (v *Volume) Checkpoint() error { return v.withStore(v.commitCheckpoint) }

// Anchor moves the anchor up to what is durable.
func (v *Volume) Anchor() error { return v.anchor.catchUp() }

// needsCheckpoint reports that the next commit must be a checkpoint. The caller must hold the flushing lock.
func (v *Volume) needsCheckpoint() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.journal.incomplete || v.journalBytes > maxJournalBytes || v.heldBlocks > maxHeldBlocks || v.store.NeedsCheckpoint()
}

// commitIsDue reports that no more should be written before a commit. The caller must hold the flushing lock.
func (v *Volume) commitIsDue() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.journal.isLarge() || v.heldBlocks > maxHeldBlocks || v.store.CommitIsDue()
}

// save commits all changes so far. The caller must hold the flushing lock.
func (v *Volume) save(wanted commitKind) error {
	v.mu.Lock()
	unsaved := v.changed > v.committed || wanted == wantCommitEvenIfUnchanged
	v.mu.Unlock()
	needed := v.needsCheckpoint()
	if (needed || wanted == wantCheckpoint || v.noJournal || v.store.WantsCheckpoint()) && (unsaved || v.journalBytes > 0 || v.store.HasFailure()) {
		// If the checkpoint fails, a full store may still have room for a transaction.
		if err := v.commitCheckpoint(); err == nil || needed && unsaved {
			return err
		}
	}
	if !unsaved {
		return v.store.Lost()
	}
	return v.commitRecords()
}

// commitRecords commits a transaction. Writers wait only until the last dirty leaves are sealed. These leaves travel
// with the transaction, which saves a small commit one call.
func (v *Volume) commitRecords() error {
	if err := v.store.Unavailable(); err != nil {
		return err
	}
	v.changes.Lock()
	f := v.prepareBatch(flushLeaves)
	for ; !f.last; f = v.prepareBatch(flushLeaves) {
		if err := v.send(f); err != nil {
			v.changes.Unlock()
			return err
		}
	}
	v.mu.Lock()
	taken, changed, began := v.journal, v.changed, time.Now()
	records := taken
	records.records = slices.Clip(records.records) // so that the links are not added to the volume's own journal
	records.addLinks(f)
	v.mu.Unlock()
	v.changes.Unlock()
	if taken.incomplete {
		if err := v.send(f); err != nil {
			return err
		}
		return v.commitCheckpoint()
	}

	sealed, chain := v.sealTransaction(records)
	err := v.store.Commit(v.history.latest(), &f.Batch, sealed)
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.finishBatch(f, err == nil); err != nil {
		return err
	}
	v.journal.forget(taken)
	v.chain, v.journalBytes, v.committed, v.savedAt = chain, v.journalBytes+uint64(len(sealed)), changed, began
	v.anchor.follow(v.history.latest())
	return nil
}
