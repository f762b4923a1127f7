package segments

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// Checkpoint is [Store.Commit] for a state that needs no replay. It also frees space.
func (s *Store) Checkpoint(request *blockproto.LabelledCheckpoint) error {
	return s.change(func() (err error) {
		checkpoint := request.Record
		label, isRepeated := s.labelFor(request.Label, checkpoint)
		if isRepeated && s.checkpoint != nil && s.overlay.isEmpty() {
			return nil
		}
		// A restore fills the store in drafts of its own, and ends with the label of its backup.
		endsRestore := s.request.IsDraft && request.Last && label.Writer != s.request.Session
		if label.Sequence <= s.last.label.Sequence && !endsRestore || len(checkpoint) == 0 {
			return syscall.EINVAL
		}
		m := s.newCheckpoint(label, checkpoint)
		if request.SetsSnapshots {
			if m.table.retention, err = s.withSnapshots(request.Snapshots); err != nil {
				return err
			}
		}
		if m.isDraft = s.request.IsDraft && len(request.Merge.Absorbs) == 0 && !endsRestore; s.request.IsDraft {
			return s.commitMerging(m, &request.Merge)
		}
		if s.compaction.isDue {
			return s.compactOnce(m)
		}
		goal, isLowOnSpace := s.routineGoal()
		if s.isUnknownToOthers() {
			goal.further = (*evacuation).copyShared
		}
		released, err := s.commitCheckpoint(m, goal)
		if err == nil && isLowOnSpace {
			_ = s.cleanUntilFree(released) // the checkpoint is durable, and the next write reports the failure
		}
		if err == nil {
			s.renewSetAside()
		}
		return err
	})
}

// commitMerging writes a checkpoint of a merge or a restore. It cleans no segment.
func (s *Store) commitMerging(m commit, merge *blockproto.Merge) (err error) {
	goal := cleaningGoal{isWanted: lowSpaceGoal}
	switch {
	case len(merge.Imports) > 0:
		goal, err = s.importGoal(merge, &m.table.retention)
	case len(merge.Absorbs) > 0:
		err = s.absorb(merge.Absorbs)
	}
	if err == nil {
		_, err = s.commitCheckpoint(m, goal)
	}
	return err
}

// newCheckpoint returns a commit that keeps all snapshots.
func (s *Store) newCheckpoint(label Label, payload []byte) commit {
	return commit{reference: reference{label: label}, payload: payload, table: table{retention: s.retention}}
}

// commitCheckpoint makes m durable. It returns how many slots the changes since the last checkpoint have turned into garbage.
func (s *Store) commitCheckpoint(m commit, goal cleaningGoal) (released int, err error) {
	first, second, earlier := &s.streams[0], &s.streams[1], s.lastID
	if released, err = s.prepareCheckpoint(&m, goal); err != nil {
		s.dropSegmentsAfter(earlier)
		return 0, err
	}
	encoded := (&record{commit: &m}).encode()
	s.mayBeMerged = s.mayBeMerged || !m.isDraft
	if err := s.appendRecord(first, encoded); err != nil {
		return 0, err
	}
	// Once one copy is written, the checkpoint may count after a crash. So nothing may follow it in these files.
	err = s.appendRecord(second, encoded)
	synced := s.sync(first, second)
	if s.closeStreams(); cmp.Or(synced, err) != nil {
		return 0, cmp.Or(synced, err)
	}
	s.applyCheckpoint(&m)
	s.removeDead()
	return released, nil
}

// prepareCheckpoint writes everything but the checkpoint's record, and fills in m for that record.
func (s *Store) prepareCheckpoint(m *commit, goal cleaningGoal) (released int, err error) {
	next, err := s.updateIndex(goal, m.table.retention)
	if errors.Is(err, errPageLost) {
		if err = s.rebuild(); err == nil && s.lacksFiles && !s.request.AcceptsLoss {
			err = errFilesMissing
		} else if err == nil {
			next, err = s.updateIndex(goal, m.table.retention)
		}
	}
	if m.time, m.isUnordered = s.config.Now().Unix(), !s.storage.Appends(); err == nil {
		err = s.prepareHomes(m, next)
	}
	if err != nil {
		return 0, err
	}
	m.homes = homes{s.streams[0].name, s.streams[1].name}
	if m.table = s.nextTable(m, next); !m.table.isValid(m.homes) { // no later opening would accept the table
		return 0, errMalformed
	}
	return next.released, nil
}

// dropSegmentsAfter removes the segments that a failed checkpoint has begun. Otherwise each attempt would find less space.
func (s *Store) dropSegmentsAfter(last index.SegmentID) {
	for _, st := range append([]*stream{&s.streams[0], &s.streams[1]}, s.full...) {
		if st.segment != nil && st.id > last {
			st.close()
		}
	}
	for id := last + 1; id <= s.lastID; id++ {
		delete(s.needs, s.segments[id].name.serial)
	}
	s.removeUnneeded(func(id index.SegmentID) bool { return id > last })
}

// prepareHomes writes all that the checkpoint depends on, and leaves two open segments with space for its record.
func (s *Store) prepareHomes(m *commit, next nextIndex) error {
	first, second := &s.streams[0], &s.streams[1]
	estimate := record{commit: &commit{reference: reference{homes: homes{{serial: 1}, {serial: 1}}}, payload: m.payload, table: s.nextTable(m, next)}}
	slots := slotsFor(estimate.encode()) + 1
	for _, st := range []*stream{first, second} {
		if err := s.describe(st); err != nil {
			return err
		}
		if err := s.ensureSegment(st, slots); err != nil {
			return err
		}
	}
	if !s.storage.Appends() {
		return nil
	}
	return s.sync(first, second)
}

func (s *Store) nextTable(m *commit, updated nextIndex) table {
	next := s.generation() + 1
	t := table{
		root: updated.root, base: s.nextBase(m, updated), credit: s.nextCredit(updated.released), lastID: s.lastID, history: s.history.with(m.label), givenUp: s.givenUp,
		machines: withMachine(s.machines, machine{s.config.Machine, next, m.time}), retention: updated.retention,
	}
	for _, id := range slices.Sorted(maps.Keys(s.segments)) {
		known := *s.segments[id]
		isHome := slices.Contains(m.homes[:], known.name)
		if isHome { // a failed append may have left a part of a slot, which the record will follow
			known.slots = s.streams[slices.Index(m.homes[:], known.name)].next()
			known.size = known.slots
		}
		if known.live += updated.changed[id]; known.live == 0 && known.deadSince == 0 && !isHome {
			known.deadSince = next
		}
		t.segments = append(t.segments, known)
	}
	return t
}

// applyCheckpoint updates the state in memory once a checkpoint is durable.
func (s *Store) applyCheckpoint(m *commit) {
	for _, known := range m.table.segments {
		known.size = s.segments[known.id].size
		*s.segments[known.id] = known
	}
	s.applyCommit(m)
	s.applyBase(m.table.base)
	s.credit, s.hasUsedCredit, s.isOnSetAside = m.table.credit, false, false
	s.checkpoint, s.machines = slices.Clone(m.payload), m.table.machines
	s.publishMachines()
	s.order, s.begunFiles, s.replacedSlots, s.isGivingUp, s.wasRefused, s.uncheckedSlots = 0, 0, 0, false, false, 0
	s.lacksFiles = false
	clear(s.needsIndexWalk)
	s.view.Lock()
	defer s.view.Unlock()
	s.root, s.retention, s.overlay, s.inMemory.pages = m.table.root, m.table.retention, newOverlay(), nil
}
