package core

import (
	"crypto/rand"
	"fmt"

	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// A checkpoint is forced beyond these, which bounds the store's journal and the work of a replay.
const (
	maxJournalBytes = 8 << 20
	maxHeldBlocks   = 64 << 10
)

// A wish is the kind of commit that a caller would like.
type wish uint8

const (
	transactionWillDo wish = iota
	checkpointIfPossible
	lastCheckpoint // checkpointIfPossible, as the volume closes
)

// beginWriting commits under a new writer's name, which Open anchors before anyone
// is served. From then on, no later state that the store may have withheld is accepted.
func (v *Volume) beginWriting(anchor sealedproto.State) error {
	// Building on a store that is only half delivered would fork it.
	if _, err := v.Stat(Place{Base: RootDirectory}); err != nil && !v.mode.Salvages() {
		return fmt.Errorf("the top directory: %w", err)
	}
	writer := sealedproto.State{Sequence: max(v.recovery.Version, anchor.Sequence)}
	_, _ = rand.Read(writer.Writer[:]) // never fails
	v.history.extend(writer)
	v.generation++ // nobody knows how many blocks the last writer sealed after its last commit
	v.mu.Lock()
	v.noteChange()
	v.mu.Unlock()
	if v.journalBytes > 0 {
		return v.save(checkpointIfPossible)
	}
	return v.save(transactionWillDo)
}

// Sync makes all earlier changes durable. Callers that arrive during one commit share the next.
func (v *Volume) Sync() error {
	v.mu.Lock()
	needed := v.changed
	v.mu.Unlock()
	v.flushing.Lock()
	defer v.flushing.Unlock()
	if v.committed >= needed {
		return nil
	}
	return v.save(transactionWillDo)
}

// Anchor moves the anchor up to what is durable.
func (v *Volume) Anchor() error { return v.anchor.catchUp() }

// needsCheckpoint needs the flushing lock.
func (v *Volume) needsCheckpoint() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.journal.incomplete || v.journalBytes > maxJournalBytes || v.heldBlocks > maxHeldBlocks
}

// commitIsDue says that no more should be written before a commit. It needs the flushing lock.
func (v *Volume) commitIsDue() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.journal.isLarge() || v.heldBlocks > maxHeldBlocks
}

// save commits all changes so far. It needs the flushing lock.
func (v *Volume) save(wanted wish) error {
	v.mu.Lock()
	unsaved := v.changed > v.committed
	v.mu.Unlock()
	needed := v.needsCheckpoint()
	if (needed || wanted != transactionWillDo || v.noJournal) && (unsaved || v.journalBytes > 0) {
		// If it fails, a full store may still have room for a transaction.
		if err := v.commitCheckpoint(wanted == lastCheckpoint); err == nil || needed {
			return err
		}
	}
	if !unsaved {
		return nil
	}
	return v.commitRecords()
}

// commitRecords makes writers wait only while the dirty leaves are flushed.
func (v *Volume) commitRecords() error {
	v.changes.Lock()
	err := v.flushAll(leavesOnly)
	v.mu.Lock()
	records, changed := v.journal, v.changed
	v.mu.Unlock()
	v.changes.Unlock()
	if err == nil && records.incomplete {
		return v.commitCheckpoint(false)
	}
	if err == nil {
		err = v.commitTransaction(records)
	}
	if err == nil {
		v.committed = changed
		v.anchor.follow(v.history.latest())
	}
	return err
}

func (v *Volume) flushAll(wanted reach) (err error) {
	for sent := true; sent && err == nil; {
		sent, err = v.flushBatch(wanted)
	}
	return err
}
