package segments

import (
	"bytes"
	"cmp"
	"log"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/format1"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A store of format 1 is the base of a line: the base has the blocks that the index lacks. A discard leaves a tombstone in the
// index, so that compaction does not take the base's blocks for live.

// A baseState is what a checkpoint records about the base.
type baseState struct {
	digest     format1.Digest // of the base's history, or zero if there never was a base
	isUsed     bool
	hasJournal bool       // the checkpoint is the base's own, and the base's transactions follow it
	moved      index.Key  // no block of the base before this key is needed any more
	changedAt  generation // the last generation in which a part of the base became garbage
}

func (b *baseState) wire(c *ipc.Codec) {
	c.Array(b.digest[:])
	c.Bool(&b.isUsed)
	c.Bool(&b.hasJournal)
	ipc.Number(c, &b.moved.Container)
	ipc.Number(c, &b.moved.Position)
	ipc.Number(c, &b.changedAt)
}

// label returns the label of the first checkpoint, which is the same on every machine. All labels of the fs server are higher.
func (b *baseState) label() Label { return Label{Writer: b.digest, Sequence: 1} }

// An upgrade is a line's use of its base.
type upgrade struct {
	baseState      baseState
	hasBaseGarbage bool
}

// loadBase opens the base if the line needs one. It must be called after the state, if any, has been loaded.
func (s *Store) loadBase(files []storage.File) error {
	state, isFirst := &s.baseState, s.last == reference{}
	hasFiles := slices.ContainsFunc(files, s.config.Format1.Owns)
	if s.hasBaseGarbage = hasFiles && state.changedAt != 0; !state.isUsed && (!isFirst || !hasFiles) {
		return nil
	}
	base, err := s.config.Format1.Open()
	if err != nil {
		return err
	}
	history := base.History()
	switch found := history.Digest(); {
	case isFirst && found == format1.Digest{}:
		base.Close()
		return nil
	case isFirst:
		*state = baseState{digest: found, isUsed: true, hasJournal: true}
		s.Last, s.Checkpointed = state.label(), history.Checkpoint
	case state.digest == format1.Digest{}: // the base was given up as lost, and may have come back
		state.digest = found
	case found != state.digest: // the base's files are still arriving, or an earlier release has written to a copy
		s.IsIncomplete, s.lacksFiles, state.digest = true, true, found
	}
	if s.base = base; state.hasJournal {
		if s.Transactions = slices.Concat(history.Transactions, s.Transactions); len(s.Transactions) > 0 {
			s.checkpoint = nil
		}
	}
	return nil
}

func (s *Store) awaitsUpgrade() bool { return s.base != nil && s.last == reference{} }

// upgradeSlots is the space for the upgrade and one removal. With less, no release could free anything once the store is
// marked.
const upgradeSlots = 256 << 10 / slotSize

var errNoRoomToUpgrade = ipc.Explain(syscall.ENOSPC, "upgrading the store to format 2 needs 256 KiB of its disk; free those, or remove a file with the earlier release")

// upgradeOnce upgrades a store of format 1 before its first change. The mark is written first, so that no earlier release
// writes to a store that has segments.
func (s *Store) upgradeOnce() error {
	if !s.awaitsUpgrade() {
		return nil
	}
	if s.freeSlots() < upgradeSlots {
		return errNoRoomToUpgrade
	}
	keys, err := findKeys(s.config)
	if err == nil && len(keys.Slots) > 0 {
		err = setKeys(s.config, keys.Slots)
	} else if err == nil {
		err = s.config.Format1.Mark()
	}
	if err != nil {
		return err
	}
	if _, err := s.commitCheckpoint(s.newCheckpoint(s.baseState.label(), s.Checkpointed), cleaningGoal{}); err != nil {
		return err
	}
	if len(s.Transactions) > 0 {
		s.checkpoint = nil
	}
	log.Print("the store was upgraded to format 2, which earlier releases cannot open; 'tfs compact STORE' moves what is left of format 1")
	return nil
}

// hideBase turns holes into tombstones.
func (s *Store) hideBase(edits []index.Entry) []index.Entry {
	for i, e := range edits {
		if e.IsHole() && s.baseState.isUsed && e.Container >= s.baseState.moved.Container {
			edits[i].Copies[0].Segment = index.Tombstone
		}
	}
	return edits
}

// newlyEmptied returns the containers of the base that the next checkpoint discards as a whole.
func (s *Store) newlyEmptied() (containers []blockproto.Container) {
	for _, d := range s.overlay.discards {
		if s.baseState.isUsed && len(s.snapshots) == 0 && d.Start == 0 && d.End == blockproto.MaxPosition {
			containers = append(containers, d.Container)
		}
	}
	return containers
}

// releasedFromBase counts the blocks of the containers that [Store.newlyEmptied] returns.
func (s *Store) releasedFromBase() (blocks int) {
	for _, container := range s.newlyEmptied() {
		for extent, err := range s.base.Stored(index.Key{Container: container}) {
			if err != nil || extent.Container != container {
				break
			}
			blocks += int(extent.End - extent.Start)
		}
	}
	return blocks
}

func (s *Store) nextBase(m *commit, updated nextIndex) baseState {
	next := s.baseState
	if next.moved != updated.moved || next.isUsed && (!s.overlay.isEmpty() || s.losesAny(updated.retention)) { // any change may hide the rest of a container
		next.changedAt = s.generation() + 1
	}
	next.hasJournal, next.moved, next.isUsed = next.hasJournal && m.label == next.label(), updated.moved, next.isUsed && updated.moved != index.LastKey
	return next
}

func (s *Store) applyBase(next baseState) {
	s.hasBaseGarbage, s.baseState = s.hasBaseGarbage || next.changedAt != s.baseState.changedAt, next
}

// removeFromBase removes the base's files that are no longer needed. After a failure, the next session tries again.
func (s *Store) removeFromBase() {
	if s.hasBaseGarbage = false; s.baseState.isUsed {
		s.removalFailure = cmp.Or(s.removalFailure, s.base.Remove(s.baseState.moved, s.hiddenContainers()))
		return
	}
	s.closeBase()
	left, err := s.config.Format1.Open()
	if err != nil {
		return
	}
	found := left.History().Digest()
	if left.Close(); found == s.baseState.digest || found == (format1.Digest{}) { // a base with another history belongs to somebody else
		s.removalFailure = cmp.Or(s.removalFailure, s.config.Format1.RemoveAll())
	}
}

// hiddenContainers returns the containers of the base whose every position the last checkpoint's index hides. It stops at a
// page that cannot be read.
func (s *Store) hiddenContainers() (hidden []blockproto.Container) {
	if len(s.snapshots) > 0 { // a snapshot may need the containers
		return nil
	}
	var run blockproto.Extent
	_ = s.tree(s.root).Walk(func(v index.Visit) error {
		for i := 0; v.Err == nil && v.Page.Level == 0 && i < len(v.Page.Entries); i++ {
			if e := v.Page.Entries[i]; e.Container == run.Container && e.Start == run.End {
				run.End = e.End
			} else {
				run = e.Extent
			}
			if run.Start == 0 && run.End == blockproto.MaxPosition {
				hidden = append(hidden, run.Container)
			}
		}
		return v.Err
	})
	return hidden
}

func (s *Store) closeBase() {
	s.view.Lock()
	defer s.view.Unlock()
	if s.base != nil {
		s.base.Close()
		s.base = nil
	}
}

// fromBase copies the base's live blocks into segments, in the order of their keys.
func (e *evacuation) fromBase() error {
	s := e.store
	budget := s.copyingBudget()
	for extent, err := range s.base.Stored(e.movedBase) {
		for part := extent; err == nil && part.Start < extent.End; part.Start = part.End {
			if e.movedBase = (index.Key{Container: part.Container, Position: part.Start}); budget <= 0 {
				return nil
			}
			part.End = min(extent.End, part.Start+blockproto.Position(min(budget, blockproto.BatchBlocks)))
			var moved int
			moved, err = e.fillGaps(part)
			budget -= max(moved, 1)
		}
		if err != nil {
			return err
		}
	}
	e.movedBase = index.LastKey
	return e.dropTombstones()
}

// fillGaps copies the base's blocks in an extent that the index or a snapshot still needs. It returns how many blocks it has
// read.
func (e *evacuation) fillGaps(extent blockproto.Extent) (read int, err error) {
	s := e.store
	indexed, err := s.tree(s.root).Find(extent)
	if err != nil {
		return 0, err
	}
	whole := index.Entry{Extent: extent, Copies: [2]index.Location{{Segment: index.Tombstone}}}
	covering := index.Merge(index.Within(e.live.edits, extent), indexed, nil)
	held, err := s.heldInBase(covering, e.kept)
	if err != nil {
		return 0, err
	}
	for _, gap := range without(whole, covering) {
		if read += gap.Blocks(); err == nil {
			err = e.copyFromBase(e.live, gap.Extent, gap.Extent)
		}
	}
	for _, r := range held {
		if read += r.Blocks(); err == nil {
			err = e.copyFromBase(e.retired, r.Extent, r.stored().Extent)
		}
	}
	return read, err
}

// heldInBase returns the base's blocks that lie under the covering entries and that a snapshot needs. Such a block died when
// its next version was born.
func (s *Store) heldInBase(covering []index.Entry, kept blockproto.Snapshots) (held []retired, err error) {
	for i := 0; i < len(covering) && len(kept) > 0; i++ {
		versions, err := s.retiredIn(covering[i].Extent, 0)
		if err != nil {
			return nil, err
		}
		oldest := covering[i : i+1]
		for _, r := range slices.Backward(versions) {
			parts := index.Within(oldest, r.Extent)
			for k, next := range parts {
				if len(snapshotsNeeding(kept, retired{index.Entry{Born: r.died}, next.Born})) == 0 { // else r is an import, and the base was still in use after it
					parts[k].Born = min(next.Born, r.Born)
				}
			}
			oldest = index.Merge(oldest, parts, nil)
		}
		for _, next := range oldest {
			for part := range chunksOf(index.Entry{Extent: next.Extent}) {
				if r := (retired{part, next.Born}); len(snapshotsNeeding(kept, r)) > 0 {
					held = append(held, r)
				}
			}
		}
	}
	return held, nil
}

// copyFromBase copies blocks of the base into segments, and adds them to a tree. It leaves out blocks of zeros, since a gap
// reads as zeros anyway.
func (e *evacuation) copyFromBase(in *treeUpdate, source, extent blockproto.Extent) error {
	var zeros [slotSize]byte
	blocks := e.bufferFor(int(source.End - source.Start))
	if err := e.store.base.Read(source, blocks); err != nil {
		return err
	}
	from := func(at blockproto.Position) []byte { return blocks[int(at-extent.Start)*slotSize:] }
	isShared := e.store.compaction.shared[source.Container]
	for part := (index.Entry{Extent: extent}); part.Start < extent.End; part.Start = part.End {
		if part.End = part.Start + 1; bytes.HasPrefix(from(part.Start), zeros[:]) {
			continue
		}
		for !isShared && part.End < extent.End && !bytes.HasPrefix(from(part.End), zeros[:]) {
			part.End++
		}
		if err := e.move(in, part, from(part.Start), isShared); err != nil {
			return err
		}
	}
	return nil
}

// dropTombstones removes all tombstones once the base is empty. It reads the whole index.
func (e *evacuation) dropTombstones() error {
	isTombstone := func(entry index.Entry) bool { return entry.Copies[0].Segment == index.Tombstone }
	for i, edit := range e.live.edits {
		if isTombstone(edit) {
			e.live.edits[i] = index.Entry{Extent: edit.Extent}
		}
	}
	return e.store.tree(e.store.root).Walk(func(v index.Visit) error {
		for i := 0; v.Err == nil && i < len(v.Page.Entries); i++ {
			if isTombstone(v.Page.Entries[i]) {
				for _, part := range e.live.unedited(v.Page.Entries[i]) {
					e.live.entries = append(e.live.entries, index.Entry{Extent: part.Extent})
				}
			}
		}
		return v.Err
	})
}
