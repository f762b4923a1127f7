package core

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const (
	formatVersion = 1
	// maxHistory is how many openings for writing an anchor may lag behind.
	maxHistory = 128
	// sealsPerGeneration is half of what GCM allows with random nonces. The other
	// half covers a generation that a crash makes the next writer use again.
	sealsPerGeneration = 1 << 31
)

// A history holds the last state of each recent writer, oldest first. A writer
// starts from one state and never forks, so this proves what a state descends from.
type history []sealedproto.State

func (h history) latest() sealedproto.State { return h[len(h)-1] }

func (h history) descendsFrom(anchor sealedproto.State) bool {
	return slices.ContainsFunc(h, func(s sealedproto.State) bool {
		return s.Writer == anchor.Writer && s.Sequence >= anchor.Sequence
	})
}

// A checkpointRecord authenticates one state of the whole volume.
type checkpointRecord struct {
	generation crypt.Generation
	inodeTable [inodeSize]byte
	history    history
}

func (r *checkpointRecord) Wire(c *ipc.Codec) {
	ipc.Number(c, &r.generation)
	c.Array(r.inodeTable[:])
	ipc.List(c, &r.history, (*sealedproto.State).Wire)
}

func (v *Volume) loadCheckpoint(config Config) error {
	plain, authentic := v.keys.OpenCheckpoint(config.Checkpoint)
	if !authentic || len(plain) == 0 {
		return fmt.Errorf("%w: the store's checkpoint was altered or is missing", ipc.ErrIntegrity)
	}
	if plain[0] != formatVersion {
		return fmt.Errorf("the volume has format %d, and this release reads format %d", plain[0], formatVersion)
	}
	var record checkpointRecord
	if err := ipc.Unmarshal(plain[1:], &record); err != nil || len(record.history) == 0 {
		return fmt.Errorf("%w: the store's checkpoint is malformed", ipc.ErrIntegrity)
	}
	v.generation, v.history, v.version = record.generation, record.history, record.history.latest().Sequence
	copy(v.cache.top.data[:], record.inodeTable[:])

	anchored := config.Anchor.Sequence
	switch {
	case !config.Mode.ProvesFreshness() || v.history.descendsFrom(config.Anchor):
		return nil
	case v.version < anchored:
		return fmt.Errorf("%w: the store was rolled back: it holds version %d, and this machine has seen version %d",
			ipc.ErrFreshness, v.version, anchored)
	}
	return fmt.Errorf("%w: the store has forked: it holds a version %d that does not follow from the version %d that this machine has seen",
		ipc.ErrFreshness, v.version, anchored)
}

// beginWriting anchors a checkpoint of a new writer before anyone is served. From
// then on, no later state that the store may have withheld is accepted.
func (v *Volume) beginWriting(anchor sealedproto.State) error {
	writer := sealedproto.State{Sequence: max(v.version, anchor.Sequence)}
	_, _ = rand.Read(writer.Writer[:]) // never fails
	v.history = append(v.history[max(len(v.history)+1-maxHistory, 0):], writer)
	v.generation++ // nobody knows how many blocks the last writer sealed after its last checkpoint
	v.unsaved = true
	if err := v.Sync(); err != nil {
		return err
	}
	// Damage here must not lock the user out. Checking the volume reports it.
	if err := v.reclaimOrphans(); !errors.Is(err, ipc.ErrIntegrity) {
		return err
	}
	return nil
}

// generationFor counts blocks that are about to be sealed.
func (v *Volume) generationFor(blocks int) crypt.Generation {
	v.uncommitted += uint64(blocks)
	if v.sealed += uint64(blocks); v.sealed > sealsPerGeneration {
		v.generation, v.sealed = v.generation+1, uint64(blocks)
	}
	return v.generation
}

// Sync makes all earlier changes durable and anchors them.
func (v *Volume) Sync() error {
	v.flushing.Lock()
	defer v.flushing.Unlock()
	return v.checkpoint()
}

// checkpoint needs the flushing lock.
func (v *Volume) checkpoint() error {
	record, err := v.flushAll()
	if record != nil {
		err = v.commit(record)
	}
	if err != nil {
		v.mu.Lock()
		v.unsaved = true
		v.timer.Reset(checkpointDelay)
		v.mu.Unlock()
	}
	return err
}

// flushAll returns the record of a state whose blocks have all been sent to the
// store, or nil if there is nothing to save. Writers wait meanwhile; readers do not.
func (v *Volume) flushAll() (*checkpointRecord, error) {
	v.changes.Lock()
	defer v.changes.Unlock()
	for sent := true; sent; {
		var err error
		if sent, err = v.flushBatch(true); err != nil {
			return nil, err
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if !v.unsaved {
		return nil, nil
	}
	v.unsaved = false
	v.timer.Stop()
	v.history[len(v.history)-1].Sequence++ // even if the commit fails, since the store may keep it
	return &checkpointRecord{v.generation, [inodeSize]byte(v.cache.top.data[:]), v.history}, nil
}

func (v *Volume) commit(record *checkpointRecord) error {
	if err := v.store.Commit(v.keys.SealCheckpoint(append([]byte{formatVersion}, ipc.Marshal(record)...))); err != nil {
		return err
	}
	v.uncommitted = 0
	return v.anchor(record.history.latest())
}

// anchor takes a state that is durable. In the other order, a crash would look like a rollback.
func (v *Volume) anchor(state sealedproto.State) error {
	err := v.advance(state)
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.version = state.Sequence; err != nil {
		return fmt.Errorf("moving the anchor: %w", err)
	}
	v.anchored = state.Sequence
	return nil
}
