package segments

import (
	"cmp"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
)

// A usage is how the live slots of segments change.
type usage map[index.SegmentID]int

func (u usage) count(e index.Entry, sign int) {
	for _, place := range e.Copies {
		if place.Segment != 0 && e.HasSlots() {
			u[place.Segment] += sign * max(e.Blocks(), 1)
		}
	}
}

// A nextIndex is staged, and counts once a checkpoint leads to it.
type nextIndex struct {
	root     index.Entry
	changed  usage
	released int       // blocks that the changes since the last checkpoint have made into garbage
	moved    index.Key // see [baseState]
}

// updateIndex stages the next index, with what cleaning moves and all second copies.
func (s *Store) updateIndex(goal cleaningGoal) (next nextIndex, err error) {
	edits, err := s.addSecondCopies(s.hideBase(s.overlay.edits()))
	if err != nil {
		return next, err
	}
	expected := usage{}
	for _, e := range edits {
		replaced, err := s.tree(s.root).Find(e.Extent)
		if err != nil {
			return next, err
		}
		for _, old := range replaced {
			if expected.count(old, -1); old.HasSlots() {
				next.released += old.Blocks()
			}
		}
		expected.count(e, 1)
	}
	moves, err := s.evacuate(s.chooseVictims(expected, goal), edits, goal)
	if err != nil {
		return next, err
	}
	edits, next.changed, next.moved = index.Merge(moves.edits, moves.entries, nil), usage{}, moves.movedBase
	for _, e := range edits {
		next.changed.count(e, 1)
	}
	next.root, err = s.tree(s.root).Update(index.Update{
		Edits: edits, Touched: moves.pages, Release: func(e index.Entry) { next.changed.count(e, -1) },
		Store: func(page *index.Page) ([2]index.Location, error) {
			copies, err := s.putPage(page)
			next.changed.count(index.Entry{Copies: copies}, 1)
			return copies, err
		},
	})
	return next, err
}

// indexEarly empties the overlay of a store that has no commit yet, so that a restore of any size takes bounded memory.
func (s *Store) indexEarly() error {
	next, err := s.updateIndex(cleaningGoal{})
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
