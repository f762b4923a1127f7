package segments

import (
	"cmp"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
)

// A usage holds, for each segment, the change in its number of live slots.
type usage map[index.SegmentID]int

func (u usage) count(e index.Entry, sign int) {
	for _, place := range e.Copies {
		if place.Segment != 0 && e.HasSlots() {
			u[place.Segment] += sign * max(e.Blocks(), 1)
		}
	}
}

// A nextIndex is an index that is staged. It takes effect once a checkpoint leads to it.
type nextIndex struct {
	root     index.Entry
	changed  usage
	released int       // blocks that the changes since the last checkpoint have made into garbage
	moved    index.Key // see [baseState]
	retention
}

// updateIndex stages the next index, with what cleaning moves and all second copies.
func (s *Store) updateIndex(goal cleaningGoal, wanted retention) (next nextIndex, err error) {
	next = nextIndex{changed: usage{}, retention: wanted}
	e := &evacuation{
		store: s, kept: wanted.snapshots, movedBase: s.baseState.moved,
		live:    &treeUpdate{tree: s.tree(s.root), moved: map[index.Key]bool{}},
		retired: &treeUpdate{tree: s.tree(s.retiredRoot), moved: map[index.Key]bool{}, isRetired: true},
	}
	expected, err := s.planEdits(e, &next)
	if err == nil {
		err = e.evacuate(s.chooseVictims(expected, goal), goal)
	}
	if err == nil {
		next.root, err = s.applyUpdate(e.live, next.changed)
	}
	if next.moved = e.movedBase; err == nil {
		next.retiredRoot, err = s.applyUpdate(e.retired, next.changed)
	}
	return next, err
}

// planEdits computes the edits of both trees, and returns how the edits change the segments' usage.
func (s *Store) planEdits(e *evacuation, next *nextIndex) (expected usage, err error) {
	if e.live.edits, err = s.addSecondCopies(s.hideBase(s.overlay.edits())); err != nil {
		return nil, err
	}
	expected = usage{}
	release := func(old index.Entry) {
		if expected.count(old, -1); old.HasSlots() {
			next.released += old.Blocks()
		}
	}
	var added []index.Entry
	for i, edit := range e.live.edits {
		replaced, err := e.live.tree.Find(edit.Extent)
		if err != nil {
			return nil, err
		}
		for _, old := range replaced {
			release(old)
		}
		if expected.count(edit, 1); !edit.IsHole() {
			e.live.edits[i].Born = s.era
		}
		if added, err = s.retire(added, replaced, e.kept); err != nil {
			return nil, err
		}
	}
	for _, entry := range added {
		expected.count(entry, 1)
		next.released -= entry.Blocks()
	}
	var holes []index.Entry
	if s.losesAny(next.retention) {
		holes, err = s.unneededRetired(e.kept, release)
	}
	e.retired.edits = index.Merge(holes, added, nil)
	return expected, err
}

// applyUpdate stores the pages that change, and returns the new root.
func (s *Store) applyUpdate(r *treeUpdate, changed usage) (index.Entry, error) {
	slices.SortFunc(r.entries, byKey)
	edits := index.Merge(r.edits, r.entries, nil)
	for _, e := range edits {
		changed.count(e, 1)
	}
	return r.tree.Update(index.Update{
		Edits: edits, Touched: r.pages, Release: func(e index.Entry) { changed.count(e, -1) },
		Store: func(page *index.Page) ([2]index.Location, error) {
			copies, err := s.putPage(page)
			changed.count(index.Entry{Copies: copies}, 1)
			return copies, err
		},
	})
}

// indexEarly empties the overlay of a store that has no commit yet, so that a restore of any size takes bounded memory.
func (s *Store) indexEarly() error {
	next, err := s.updateIndex(cleaningGoal{}, s.retention)
	if err != nil {
		return err
	}
	if err := cmp.Or(s.flush(&s.streams[0]), s.flush(&s.streams[1])); err != nil {
		return err
	}
	for id, slots := range next.changed {
		s.segments[id].live += slots
	}
	s.view.Lock()
	defer s.view.Unlock()
	s.root, s.overlay = next.root, newOverlay()
	return nil
}

var errFirstCopy = ipc.Explain(syscall.EIO, "a block that was just written reads back wrong")

func (s *Store) addSecondCopies(edits []index.Entry) ([]index.Entry, error) {
	var block [slotSize]byte
	for i, e := range edits {
		if !e.HasTwoCopies() {
			continue
		}
		if isFound, err := s.readEntry(e, block[:]); !isFound {
			return nil, cmp.Or(err, errFirstCopy)
		}
		st := s.shorter()
		for n := range s.streams {
			if open := s.streams[n].segment; open != nil && open.id == e.Copies[0].Segment {
				st = &s.streams[1-n]
			}
		}
		placed, err := s.put(st, change{kind: secondCopy, Extent: e.Extent, isShared: true}, block[:])
		if err != nil {
			return nil, err
		}
		edits[i].Copies[1] = placed[0].Copies[0]
	}
	return edits, nil
}
