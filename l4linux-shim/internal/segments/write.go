package segments

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	// A batch of up to smallBatch blocks stays in the active stream, so that the commit after it needs only one sync.
	smallBatch = 32
	// maxSyncedWithCommit is how many slots may be synced together with their commit. An opening has to read those slots.
	maxSyncedWithCommit = 256
	// maxBegunFiles bounds what an opening reads after a crash, on storage where each commit is a file.
	maxBegunFiles = 256
)

var errFilesMissing = ipc.Explain(syscall.EIO, "files of the store are missing, and a change would give up what they hold; wait until they have arrived, or run 'tfs check STORE --repair'")

func isFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// change runs do under the lock writing. If do fails, the slots that it has staged are dropped.
func (s *Store) change(do func() error) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if syncFailure := s.syncFailure.Load(); syncFailure != nil {
		return *syncFailure
	}
	if !s.request.Writable || s.isClosed {
		return syscall.EROFS
	}
	if s.lacksFiles && !s.request.AcceptsLoss {
		return errFilesMissing
	}
	if !s.hasBegun {
		s.hasBegun, s.needs = true, map[uint32]index.Slot{}
		s.removeUnneeded(func(id index.SegmentID) bool { return slices.Contains(s.leftovers, id) })
		// After a failure, the next session tries again.
		if _ = s.repairKeyFiles(s.keysNames, false); !s.isMarked && len(s.keysNames) > 0 && s.last != (reference{}) {
			_ = s.config.Format1.Mark()
		}
	}
	var err error
	if len(s.full) > 0 && !s.storage.Appends() { // the storage has refused these segments, and more would fill the memory
		err = s.sync()
	}
	if err == nil {
		err = s.upgradeOnce()
	}
	if err == nil {
		err = do()
	}
	if s.dropStaged(); isFull(err) {
		s.setFrozen(false) // a backup must not keep removals from freeing space
		s.wasRefused, s.uncheckedSlots = true, 0
		s.removeDead()
		err = s.explainFull(err)
	}
	if syncFailure := s.syncFailure.Load(); syncFailure != nil && err != nil {
		return *syncFailure // a sync that met a full disk must not look like a refusal that changed nothing
	}
	return err
}

func (w *writer) dropStaged() {
	for i := range w.streams {
		w.streams[i].pending, w.streams[i].staged = w.streams[i].pending[:0], nil
	}
}

// Write applies a batch's discards, and then its writes. After a failure, some of them may have taken effect.
func (s *Store) Write(batch *blockproto.Batch, blocks []byte) error {
	return s.change(func() error {
		if len(blocks) > smallBatch*slotSize && s.shorter() != &s.streams[s.active] {
			s.active = 1 - s.active
		}
		if err := s.stageBatch(batch, blocks); err != nil {
			return err
		}
		if err := s.flush(&s.streams[s.active]); err != nil || s.last != (reference{}) || len(s.overlay.blocks) < maxCopied*int(s.segmentSlots) {
			return err
		}
		return s.indexEarly()
	})
}

func (s *Store) stageBatch(batch *blockproto.Batch, blocks []byte) error {
	for _, extent := range batch.Discards {
		s.discard(extent)
	}
	if err := s.admit(batch); err != nil {
		return err
	}
	for _, w := range batch.Writes {
		c, step := change{kind: written, Extent: w.Extent}, w.End-w.Start
		if w.Hints&blockproto.Provisional != 0 {
			c.kind = provisional
		}
		if c.isShared = w.Hints&blockproto.Shared != 0 || s.config.isUnlabelled && c.kind == provisional; c.isShared {
			step = 1
		}
		if w.Hints&blockproto.New == 0 {
			s.replacedSlots += c.blocks()
		}
		for ; c.Start < w.End; c.Start, blocks = c.End, blocks[c.blocks()*slotSize:] {
			c.End = c.Start + step
			if _, err := s.put(&s.streams[s.active], c, blocks); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *Store) discard(extent blockproto.Extent) {
	c := change{kind: discarded, Extent: extent, order: s.order}
	s.order++
	s.view.Lock()
	defer s.view.Unlock()
	s.overlay.apply(0, c)
}

// Commit is [Store.Write], and then makes a transaction and all writes before it durable.
func (s *Store) Commit(label Label, batch *blockproto.Batch, blocks, transaction []byte) error {
	return s.change(func() error {
		label, isRepeated := s.labelFor(label, transaction)
		if isRepeated {
			return nil
		}
		if s.last == (reference{}) || label.Sequence <= s.last.label.Sequence || len(transaction) == 0 {
			return syscall.EINVAL
		}
		if err := s.stageBatch(batch, blocks); err != nil {
			return err
		}
		return s.commit(&commit{reference: reference{label: label}, time: s.config.Now().Unix(), payload: transaction, parent: s.last, isDraft: s.request.IsDraft})
	})
}

func (s *Store) commit(m *commit) error {
	home, other := &s.streams[s.active], &s.streams[1-s.active]
	const headerSlots = 1
	discards := s.overlay.discards[s.overlay.recorded:]
	err := cmp.Or(s.describe(other), s.ensureSegment(home, slotsFor(home.recordFor(nil, discards))+slotsFor(m.payload)+headerSlots))
	if err != nil {
		return err
	}
	// All that the commit needs is durable before the commit is written. Where files cannot grow, the listing shows what is missing
	// instead.
	if earlier := []*stream{other}; s.storage.Appends() {
		if home.next()-home.synced > maxSyncedWithCommit || home.endOfRecord > home.synced { // an opening checks only the commit's own record
			earlier, err = append(earlier, home), s.describe(home)
		}
		if err == nil {
			err = s.sync(earlier...)
		}
	}
	if err != nil {
		return err
	}
	needs := maps.Clone(s.needs)
	if other.segment != nil && other.slots > other.synced {
		needs[other.name.serial] = other.slots
	}
	delete(needs, home.name.serial)
	for _, serial := range slices.Sorted(maps.Keys(needs)) {
		m.needs = append(m.needs, need{serial, needs[serial]})
	}
	m.homes[0], m.isUnordered = home.name, !s.storage.Appends()
	if err := s.appendRecord(home, home.recordFor(m, discards)); err != nil {
		return err
	}
	if err := s.sync(home, other); err != nil {
		return err
	}
	s.applyCommit(m)
	s.finishWhenIdle()
	return nil
}

func (s *Store) applyCommit(m *commit) {
	s.last, s.checkpoint, s.history = m.reference, nil, s.history.with(m.label)
	s.machines, s.isInDoubt = withMachine(s.machines, machine{s.config.Machine, m.generation(), m.time}), false
	s.publishMachines()
	s.overlay.recorded, s.isParentChecked = len(s.overlay.discards), false
	s.unlabelled.note(m.payload)
	clear(s.needs)
}

// WantsCheckpoint reports that the next commit should be one, since only a checkpoint frees space.
func (s *Store) WantsCheckpoint() bool {
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.isGivingUp || s.isUnknownToOthers() || s.compaction.isDue || s.replacedSlots > max(int(s.segmentSlots), s.liveSlots()/20) || s.begunFiles > maxBegunFiles ||
		(s.wasRefused || s.isNearlyFull) && len(s.overlay.discards) > 0
}
