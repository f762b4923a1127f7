package segments

import (
	"cmp"
	"math"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	maxReserve      = 48 << 20 / slotSize
	minSegmentSlots = 16
)

// A room keeps a reserve on the disk, in slots, since removing a file must write before it frees anything.
type room struct {
	reserve    int
	slack      int  // may be written before the disk is asked again
	wasRefused bool // since the last checkpoint
}

// measureDisk makes segments small enough for cleaning to work within the reserve.
func (s *Store) measureDisk() {
	s.segmentSlots = index.Slot(cmp.Or(s.config.SegmentSize, maxSegmentSize) / slotSize)
	if total, _ := s.storage.Space(); total > 0 {
		s.reserve = int(min(total/slotSize/8, maxReserve))
		s.segmentSlots = min(s.segmentSlots, index.Slot(min(total/slotSize/64, math.MaxUint32)))
	}
	s.segmentSlots = max(s.segmentSlots, minSegmentSlots)
}

func (s *Store) freeSlots() int {
	total, free := s.storage.Space()
	if total == 0 {
		return math.MaxInt32
	}
	return int(min(free/slotSize, math.MaxInt32))
}

// admit lets a batch into the reserve only as far as that helps towards a checkpoint which frees something.
func (s *Store) admit(batch *blockproto.Batch) error {
	blocks := batch.Bytes() / slotSize
	if s.slack -= blocks + 1; s.slack >= 0 {
		return nil
	}
	hasContent := slices.ContainsFunc(batch.Writes, func(w blockproto.Write) bool { return w.Hints&blockproto.Provisional == 0 })
	left, kept := s.freeSlots()-blocks, s.reserve
	switch isFreeing := len(s.overlay.discards) > 0; {
	case isFreeing && !hasContent:
		kept = 0
	case isFreeing:
		kept = s.reserve / 2
	case !hasContent:
		kept = s.reserve * 3 / 4
	}
	if s.slack = min((left-s.reserve)/2, int(s.segmentSlots)); left < kept {
		return syscall.ENOSPC
	}
	return nil
}

// makeRoomFor cleans until the disk has what a checkpoint has released, beyond twice the reserve.
func (s *Store) makeRoomFor(released int) error {
	return s.cleanInRounds(tightGoal, func() bool { return s.freeSlots() >= 2*s.reserve+released })
}
