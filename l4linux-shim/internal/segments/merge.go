package segments

import (
	"cmp"
	"maps"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A merge is a draft: none of its commits is a state of the store before the checkpoint that absorbs the other lines. By then
// the fs server has copied all that it needs from those lines. The block server only has to count their files as dead.

// absorb takes over the other lines' histories and segments, before the merge's last checkpoint. If that checkpoint fails, the
// session is over.
func (s *Store) absorb(lines []Label) error {
	isKnown := map[name]*segment{}
	for _, known := range s.segments {
		isKnown[known.name] = known
	}
	for _, line := range lines {
		if err := s.withView(line, func(other *Store) error {
			for _, label := range other.history {
				s.history = s.history.with(label)
			}
			for _, label := range other.givenUp {
				s.givenUp = s.givenUp.with(label)
			}
			for _, m := range other.machines {
				s.machines = withMachine(s.machines, machine{id: m.id, lastSeen: m.lastSeen, builtOn: map[bool]generation{true: forgotten}[m.builtOn == forgotten]})
			}
			s.addSegmentsOf(other, isKnown)
			return nil
		}); err != nil {
			return err
		}
	}
	// A later merge may need a state that is older than the last commit that this line knows from each machine.
	for _, known := range s.segments {
		known.deadSince = 0
	}
	return nil
}

// removeDraft removes the files of a merge that was given up, as on a disk that is too full for it. Cleaning removes any file
// that is left.
func (s *Store) removeDraft() {
	if !s.request.IsDraft || s.mayBeMerged {
		return
	}
	listed, _ := listNames(s.storage)
	var names []string
	for file := range listed.sizes {
		if file.writer == s.id {
			names = append(names, file.String())
		}
	}
	if len(names) > 0 {
		_ = s.storage.Remove(names)
	}
}

func (s *Store) addSegmentsOf(other *Store, isKnown map[name]*segment) {
	s.view.Lock()
	defer s.view.Unlock()
	for _, id := range slices.Sorted(maps.Keys(other.segments)) {
		theirs := other.segments[id]
		if ours := isKnown[theirs.name]; ours != nil {
			ours.size = max(ours.size, theirs.size)
		} else if !theirs.isUnclaimed && !s.isOfSession(theirs.name) {
			isKnown[theirs.name] = s.add(segment{name: theirs.name, size: theirs.size})
		}
	}
}

// importGoal returns the goal of a checkpoint that imports snapshots, and gives the checkpoint its era.
func (s *Store) importGoal(merge *blockproto.Merge, next *retention) (cleaningGoal, error) {
	first := len(next.snapshots) - len(merge.Imports)
	if first < 0 || next.snapshots[first] <= s.era || next.era >= blockproto.LastSnapshot || s.mustWalk() || !slices.IsSorted(merge.Imports) {
		return cleaningGoal{}, syscall.EINVAL
	}
	next.era++ // no entry may die in the era of an imported snapshot
	numbers := next.snapshots[first:]
	return cleaningGoal{isWanted: lowSpaceGoal, further: func(e *evacuation) error {
		return s.withView(merge.From, func(other *Store) error {
			other.view.RLock()
			defer other.view.RUnlock()
			return (&snapshotImport{e, other, merge.Imports, numbers}).run()
		})
	}}, nil
}

// A snapshotImport copies the blocks in which another line's snapshots differ from the present state. It copies each block
// once.
type snapshotImport struct {
	*evacuation
	other        *Store
	theirs, ours blockproto.Snapshots
}

func (m *snapshotImport) run() error {
	var failure error
	take := func(r retired) { failure = cmp.Or(failure, m.importVersion(r)) }
	err := m.other.eachRetired(func(e index.Entry) { take(retiredFrom(e)) })
	err = cmp.Or(err, m.other.eachIn(m.other.root, func(e index.Entry) {
		if e.HasSlots() {
			take(retired{e, blockproto.LastSnapshot})
		}
	}))
	if err = cmp.Or(err, failure); err != nil || !m.other.baseState.isUsed {
		return err
	}
	for extent, err := range m.other.base.Stored(m.other.baseState.moved) {
		if err == nil {
			err = m.importFromBase(extent)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// importFromBase imports the blocks of the other line's base. An entry with a tombstone stands for such blocks.
func (m *snapshotImport) importFromBase(extent blockproto.Extent) error {
	inBase := [2]index.Location{{Segment: index.Tombstone}}
	covering, err := m.other.tree(m.other.root).Find(extent)
	if err != nil {
		return err
	}
	held, err := m.other.heldInBase(covering, m.theirs)
	for _, gap := range without(index.Entry{Extent: extent, Copies: inBase}, covering) {
		held = append(held, retired{gap, blockproto.LastSnapshot})
	}
	for i := 0; i < len(held) && err == nil; i++ {
		held[i].Copies = inBase
		err = m.importVersion(held[i])
	}
	return err
}

// importVersion copies one version of some blocks for the snapshots that need it. It leaves out a snapshot that was itself
// imported with another version, which has died earlier.
func (m *snapshotImport) importVersion(r retired) error {
	needing := snapshotsNeeding(m.theirs, r)
	if len(needing) == 0 || r.Container >= blockproto.LiveContainers {
		return nil
	}
	others, err := m.other.retiredIn(r.Extent, needing[0])
	others = slices.DeleteFunc(others, func(o retired) bool { return o.died >= r.died || len(snapshotsNeeding(needing, o)) == 0 })
	cuts := []blockproto.Position{r.Start, r.End}
	for _, o := range others {
		cuts = append(cuts, o.Start, o.End)
	}
	slices.Sort(cuts)
	cuts = slices.Compact(cuts)
	for i := 1; i < len(cuts) && err == nil; i++ {
		part, first := r.Clip(cuts[i-1], cuts[i]), 0
		for end := 0; end <= len(needing) && err == nil; end++ {
			if end == len(needing) || slices.ContainsFunc(others, func(o retired) bool {
				return overlaps(o.Extent, part.Extent) && len(snapshotsNeeding(needing[end:end+1], o)) > 0
			}) {
				err, first = m.copyFor(needing[first:end], part), end+1
			}
		}
	}
	return err
}

// copyFor copies an entry's blocks for some snapshots, which must be consecutive among the other line's.
func (m *snapshotImport) copyFor(needing blockproto.Snapshots, e index.Entry) error {
	if len(needing) == 0 {
		return nil
	}
	first, _ := slices.BinarySearch(m.theirs, needing[0])
	born, died := m.ours[first]-1, m.ours[first+len(needing)-1]
	for chunk := range chunksOf(e) {
		differing, err := m.unshared(chunk)
		for i := 0; i < len(differing) && err == nil; i++ {
			part, blocks := differing[i], m.bufferFor(differing[i].Blocks())
			if part.HasSlots() {
				err = m.other.fill(blocks, part.Extent, []index.Entry{part})
			} else {
				err = m.other.base.Read(part.Extent, blocks)
			}
			if part.Born = born; err == nil {
				part.Copies[0] = index.Location{Segment: 1} // any segment will do that makes HasSlots true
				err = m.move(m.retired, retired{part, died}.stored(), blocks, part.HasTwoCopies())
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// unshared returns the parts of the other line's entry that the present state does not have in the same place.
func (m *snapshotImport) unshared(theirs index.Entry) ([]index.Entry, error) {
	present, err := m.live.find(theirs.Extent)
	if !theirs.HasSlots() { // a block of the base is shared unless an entry hides it
		if s := m.store; !s.baseState.isUsed || theirs.Key().Compare(s.baseState.moved) < 0 {
			return []index.Entry{theirs}, err
		}
		for i := range present {
			present[i] = theirs.Clip(present[i].Start, present[i].End)
		}
		return present, err
	}
	return without(theirs, slices.DeleteFunc(present, func(ours index.Entry) bool {
		a, b := ours.Copies[0], theirs.Clip(ours.Start, ours.End).Copies[0]
		return a.Slot != b.Slot || m.store.names[a.Segment] != m.other.names[b.Segment]
	})), err
}
