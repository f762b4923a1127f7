package segments

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A compaction frees all that can be freed. It works in rounds of one checkpoint each, and writers go on between the rounds. It
// empties the base, then adds the missing second copies, and then cleans.
type compaction struct {
	shared map[blockproto.Container]bool // containers whose blocks should have two copies, and may have one

	lastID    index.SegmentID // of the segments to clean, or 0 until a checkpoint has shown their garbage
	hasWalked bool
	isRunning bool
	keptKeys  error // why older key files are still there

	// These fields describe the round that is planned.
	isDue   bool
	goal    cleaningGoal
	grace   time.Duration
	failure error
}

var errNoRoom = ipc.Explain(syscall.ENOSPC, "the disk has no room for moving what is still needed")

// KeepTwice is [blockproto.OpKeepTwice].
func (s *Store) KeepTwice(containers blockproto.Containers) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.compaction.shared == nil {
		s.compaction.shared = map[blockproto.Container]bool{}
	}
	for _, container := range containers {
		// The compaction deals with a lost page later.
		if single, _ := s.singleCopies(container); len(single) > 0 || s.baseState.isUsed {
			s.compaction.shared[container] = true
		}
	}
	return nil
}

func (s *Store) singleCopies(container blockproto.Container) ([]index.Entry, error) {
	entries, err := s.tree(s.root).Find(blockproto.Extent{Container: container, End: blockproto.MaxPosition})
	return slices.DeleteFunc(entries, func(e index.Entry) bool { return e.HasTwoCopies() || !e.HasSlots() }), err
}

// PlanCompaction is [blockproto.OpCompact].
func (s *Store) PlanCompaction(request blockproto.Compaction) (wantsCheckpoint bool, err error) {
	err = s.change(func() error {
		c := &s.compaction
		if request.Begins {
			s.beginCompaction(request.Grace)
		}
		if c.isDue { // the planned checkpoint has not come, since even the fs server's own blocks were refused
			c.failure = errNoRoom
		}
		if c.isDue, c.grace = false, request.Grace; c.failure == nil {
			c.goal, c.isDue = s.nextRound(request.Begins)
		}
		if wantsCheckpoint = c.isDue; c.isDue {
			return nil
		}
		s.removeDead()
		s.renewSetAside()
		defer func() { *c = compaction{} }()
		return cmp.Or(c.failure, c.keptKeys, notRemoved(s.removalFailure))
	})
	return wantsCheckpoint, err
}

// beginCompaction first frees what can be freed without a commit, since a full disk may have no space for a commit.
func (s *Store) beginCompaction(grace time.Duration) {
	s.compaction = compaction{shared: s.compaction.shared, isRunning: true, grace: grace}
	if s.removeDead(); s.freeSlots() < s.reserve/2 {
		s.releaseSetAside()
	}
	if listed, err := listNames(s.storage); err == nil {
		// Freeing space must not depend on the key files.
		if err := s.repairKeyFiles(listed.keys, true); errors.Is(err, syscall.ENOTEMPTY) {
			s.compaction.keptKeys = err
		}
	}
}

func compactGoal(s *segment, full index.Slot) bool {
	return s.garbage() > int(s.size)/32 || s.size < full/2
}

func (s *Store) nextRound(isFirst bool) (goal cleaningGoal, isNeeded bool) {
	c := &s.compaction
	switch {
	case s.mustWalk() || isFirst && (s.checkpoint == nil || !s.overlay.isEmpty()):
		return goal, true
	case s.baseState.isUsed && s.copyingBudget() <= 0:
		c.failure = errNoRoom
		return goal, false
	case s.baseState.isUsed:
		return cleaningGoal{further: (*evacuation).fromBase}, true
	}
	maps.DeleteFunc(c.shared, func(container blockproto.Container, _ bool) bool {
		single, _ := s.singleCopies(container)
		return len(single) == 0
	})
	if len(c.shared) > 0 && s.copyingBudget() > 0 {
		return cleaningGoal{further: (*evacuation).addMissingCopies}, true
	}
	if c.lastID == 0 {
		c.lastID = s.lastID
	}
	if goal = (cleaningGoal{isWanted: compactGoal, lastID: c.lastID}); s.isWorthMoving(s.chooseVictims(nil, goal)) {
		return goal, true
	}
	// The segments that are left are damaged. Only a compaction moves their blocks as they are.
	for id := range s.uncleanable {
		if s.segments[id] != nil && !c.hasWalked {
			s.needsIndexWalk[id] = true
		}
	}
	hasUnneeded := !c.hasWalked && slices.ContainsFunc(slices.Collect(maps.Values(s.segments)), func(known *segment) bool {
		return known.live == 0 && known.deadSince == 0 && !slices.Contains(s.last.homes[:], known.name)
	})
	c.hasWalked = true
	return cleaningGoal{}, s.mustWalk() || hasUnneeded
}

// isWorthMoving is false for the last two segments of a compaction, since moving them would only make two such segments again.
func (s *Store) isWorthMoving(victims []*segment) bool {
	gain := -2 * (2 + len(s.segments)/128) // the cost of the new segments' records
	for _, victim := range victims {
		gain += victim.garbage() - int(victim.size)/32
	}
	return len(victims) > 2 || gain > 0
}

// compactOnce runs the planned round. It keeps a failure for the next [Store.PlanCompaction], since the fs server only retries
// its checkpoint.
func (s *Store) compactOnce(m commit) error {
	c := &s.compaction
	c.failure = s.cleanOnce(m, c.goal)
	c.isDue, c.grace = false, 0
	return c.failure
}

// addMissingCopies stores a second copy of shared blocks that have one. It gives up on a container that has an unreadable
// block.
func (e *evacuation) addMissingCopies() error {
	s := e.store
	budget := s.copyingBudget()
	for _, container := range slices.Sorted(maps.Keys(s.compaction.shared)) {
		single, err := s.singleCopies(container)
		if err != nil {
			return err
		}
		for _, entry := range single {
			for _, part := range e.live.unedited(entry) {
				for at := part.Start; at < part.End; at++ {
					one, block := part.Clip(at, at+1), e.bufferFor(1)
					if isFound, _ := s.readEntry(one, block); !isFound {
						delete(s.compaction.shared, container)
					} else if err := e.move(e.live, one, block, true); err != nil {
						return err
					}
					if budget--; budget <= 0 {
						return nil
					}
				}
			}
		}
	}
	return nil
}

// Status is [blockproto.OpStatus].
func (s *Store) Status() *blockproto.Status {
	s.writing.Lock()
	defer s.writing.Unlock()
	status := &blockproto.Status{
		HasBase: s.baseState.isUsed || s.hasBaseGarbage, IsArriving: s.Others.IsArriving, IsIncomplete: s.IsIncomplete,
		HadLines:         len(s.Others.Lines) > 0 || s.request.Writable && s.last != (reference{}) && s.maskMachine(s.last.homes[0].writer) != s.config.Machine,
		AwaitsCheckpoint: !s.last.isCheckpoint() && s.last.label.Writer == s.request.Session,
	}
	status.Stored, status.Awaited = s.storedBytes()
	return status
}

func (s *Store) storedBytes() (all, dead uint64) {
	for _, known := range s.segments {
		if all += uint64(known.size) * slotSize; known.deadSince != 0 {
			dead += uint64(known.size) * slotSize
		}
	}
	return all, dead
}
