package segments

import (
	"cmp"
	"maps"
	"slices"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
)

const (
	// allowedGarbage, in percent of the live slots, balances space against write amplification. Under random overwrites a store
	// then stays below 1.5 times its content, and writes each byte less than three times.
	allowedGarbage = 33
	// maxCopied bounds the work of one checkpoint, in segments.
	maxCopied = 16
	// maxSmall is how many small segments there may be before half of them are merged.
	maxSmall = 64
)

// A cleaningGoal says which segments a checkpoint is to empty.
type cleaningGoal struct {
	// isWanted is nil for a routine checkpoint.
	isWanted func(s *segment, full index.Slot) bool
	lastID   index.SegmentID // later segments were written by the cleaning itself
	// further moves blocks that lie outside the victims. It may be nil.
	further func(*evacuation) error
}

func lowSpaceGoal(s *segment, _ index.Slot) bool { return s.garbage() > int(s.size)/32+2 }

// routineGoal returns what an ordinary checkpoint cleans. On a nearly full disk the checkpoint itself must come first, so it
// moves nothing, and further rounds may clean afterwards.
func (s *Store) routineGoal() (goal cleaningGoal, isLowOnSpace bool) {
	if s.wasRefused || s.freeSlots() < 2*s.reserve {
		if !s.mayRemove() { // no further rounds follow
			return cleaningGoal{isWanted: lowSpaceGoal, lastID: s.lastID}, false
		}
		return cleaningGoal{isWanted: lowSpaceGoal}, s.wasRefused || len(s.overlay.discards) > 0 || s.freeSlots() < s.reserve+int(s.segmentSlots)
	}
	return cleaningGoal{lastID: s.lastID}, false
}

func (s *Store) liveSlots() (live int) {
	for _, known := range s.segments {
		live += known.live
	}
	return live
}

// copyingBudget returns how many blocks one checkpoint may move.
func (s *Store) copyingBudget() int {
	free := s.freeSlots()
	kept := min(s.reserve, free) / 4
	if !s.mayRemove() { // the victims stay, so the copies take extra space for a long time
		kept = s.reserve
	}
	return min(maxCopied*int(s.segmentSlots), (free-kept)/2) // a block with two copies takes two new slots
}

// chooseVictims returns the segments to empty. The argument expected says how the checkpoint will change their usage.
func (s *Store) chooseVictims(expected usage, goal cleaningGoal) (victims []*segment) {
	var candidates []*segment
	var live, garbage int
	for _, id := range slices.Sorted(maps.Keys(s.segments)) {
		next := *s.segments[id]
		next.live += expected[id]
		isOpen := s.streams[0].segment == s.segments[id] || s.streams[1].segment == s.segments[id]
		if live += next.live; next.live > 0 && !next.isMissing && !isOpen && !s.uncleanable[id] && id <= goal.lastID {
			candidates, garbage = append(candidates, &next), garbage+next.garbage()
		}
	}
	slices.SortStableFunc(candidates, func(a, b *segment) int { return cmp.Compare(a.live*int(b.size), b.live*int(a.size)) })
	budget := s.copyingBudget()
	take := func(victim *segment) {
		if victim.live <= budget && !slices.Contains(victims, victim) {
			victims, budget, garbage = append(victims, victim), budget-victim.live, garbage-victim.garbage()
		}
	}
	for _, candidate := range candidates {
		if goal.isWanted == nil && garbage > live*allowedGarbage/100+int(s.segmentSlots)/2 || goal.isWanted != nil && goal.isWanted(candidate, s.segmentSlots) {
			take(candidate)
		}
	}
	small := slices.DeleteFunc(candidates, func(c *segment) bool { return c.size > s.segmentSlots/8 })
	if slices.SortStableFunc(small, func(a, b *segment) int { return cmp.Compare(a.live, b.live) }); len(small) > maxSmall {
		for _, candidate := range small[:len(small)-maxSmall/2] {
			take(candidate)
		}
	}
	return victims
}

// cleanOnce writes a checkpoint in order to clean. A segment that it fails to shrink is not tried again.
func (s *Store) cleanOnce(m commit, goal cleaningGoal) error {
	victims := s.chooseVictims(nil, goal)
	if _, err := s.commitCheckpoint(m, goal); err != nil {
		return err
	}
	for _, victim := range victims {
		if known := s.segments[victim.id]; known != nil && known.live >= victim.live {
			s.uncleanable[victim.id] = true
		}
	}
	return nil
}
