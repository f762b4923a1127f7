package segments

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	maxReserve      = 48 << 20 / slotSize
	minSegmentSlots = 16
	// Other programs can fill the disk, so a file holds space beyond the reserve. These are the bounds of that space, in bytes.
	minSetAside, maxSetAside = 256 << 10, 32 << 20
	// streamSetAside has space for the 8 MiB that the fs server can buffer during a stream of writes, and for their checkpoint.
	streamSetAside = 16 << 20
	// commitSlots is what a small commit takes beside its content.
	commitSlots = 48
)

// diskSpace tracks the reserve on the disk, in slots. A reserve is needed because removing a file must write before it frees
// anything.
type diskSpace struct {
	reserve        int
	uncheckedSlots int  // may be written before the free space is checked again
	wasRefused     bool // a write has met a full disk since the last checkpoint
	isNearlyFull   bool // when the free space was last checked
	// credit is what removals have freed while the reserve was short. So many slots may be written although the reserve is still
	// short.
	credit        int
	hasUsedCredit bool // since the last checkpoint; what was admitted must be able to commit
	setAside      int64
	isStreaming   bool // since the last checkpoint
	isOnSetAside  bool // since the last checkpoint, other programs have taken the reserve, and only the space set aside is left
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

// admit lets a batch use the reserve only as far as the batch leads to a checkpoint that frees space.
func (s *Store) admit(batch *blockproto.Batch) error {
	blocks := batch.Bytes() / slotSize
	hasContent := slices.ContainsFunc(batch.Writes, func(w blockproto.Write) bool { return w.Hints&blockproto.Provisional == 0 })
	if s.uncheckedSlots -= blocks + 1; s.uncheckedSlots < 0 || len(batch.Discards) > 0 { // another program may have filled the disk
		if err := s.checkReserve(blocks, hasContent); err != nil {
			return err
		}
	}
	if blocks == blockproto.BatchBlocks && !s.isStreaming && !s.isNearlyFull {
		s.isStreaming = true
		s.keepAside(max(s.dueSetAside(), streamSetAside), s.reserve+2*streamSetAside/slotSize)
	}
	if hasContent && s.credit > 0 {
		s.credit, s.hasUsedCredit = max(s.credit-blocks, 0), true
	}
	return nil
}

func (s *Store) checkReserve(blocks int, hasContent bool) error {
	left, kept, isFreeing := s.freeSlots()-blocks, s.reserve, len(s.overlay.discards) > 0
	if isTaken := left+blocks < s.reserve/4; isFreeing && (isTaken || !hasContent && left < s.reserve/2) {
		s.isOnSetAside = s.isOnSetAside || isTaken
		s.releaseSetAside()
		left = s.freeSlots() - blocks
	}
	s.isNearlyFull = left < 2*s.reserve
	switch credit := s.usableCredit(); {
	case isFreeing && !hasContent:
		kept = 0
	case credit > 0 && credit >= blocks || !hasContent && (credit > 0 || s.hasUsedCredit):
		kept = min(commitSlots, s.reserve/2)
	case isFreeing && s.isOnSetAside: // what was written before the removal must be stored with it
		kept = max(commitSlots, int(s.dueSetAside()/slotSize/4))
	case isFreeing:
		kept = s.reserve / 2
	case !hasContent:
		kept = s.reserve * 3 / 4
	}
	if s.uncheckedSlots = min((left-s.reserve)/2, int(s.segmentSlots)); left < kept {
		return syscall.ENOSPC
	}
	return nil
}

// usableCredit returns the credit without the dead segments that are not yet removed.
func (s *Store) usableCredit() int {
	if s.credit == 0 {
		return 0
	}
	_, dead := s.storedBytes()
	return s.credit - int(dead/slotSize)
}

// explainFull adds to err how much space is kept only for another machine.
func (s *Store) explainFull(err error) error {
	if _, awaited := s.storedBytes(); awaited > 0 && !s.hasOthers && s.isAwaited(s.generation()) {
		return fmt.Errorf("%w; %d KiB are kept until another machine has written again; if that is gone, 'tfs compact STORE --grace 0' frees them", err, awaited>>10)
	}
	return err
}

func (s *Store) nextCredit(released int) int {
	if s.freeSlots() >= s.reserve || len(s.overlay.discards) == 0 {
		return s.credit
	}
	return s.credit + released + s.releasedFromBase()
}

// dueSetAside returns how many bytes to set aside. Above [minSetAside], that is at most a 32nd of the store.
func (s *Store) dueSetAside() int64 {
	due := int64(minSetAside)
	for stored := int64(s.liveSlots()) * slotSize; due < maxSetAside && 2*due <= stored/32; {
		due *= 2
	}
	return due
}

// keepAside changes the space that is set aside to bytes. That space grows only if spared slots stay free.
func (s *Store) keepAside(bytes int64, spared int) {
	if bytes < s.setAside || bytes > s.setAside && s.freeSlots() > spared+int((bytes-s.setAside)/slotSize) {
		s.storage.SetAside(bytes)
		s.setAside = bytes
	}
}

func (s *Store) releaseSetAside() {
	s.storage.SetAside(0)
	s.setAside = 0
}

// renewSetAside sets space aside again after a checkpoint and its cleaning, before another program can take that space.
func (s *Store) renewSetAside() {
	s.isStreaming = false
	s.keepAside(s.dueSetAside(), 2*commitSlots)
}

// cleanUntilFree repeats the checkpoint to clean, until the disk has twice the reserve free, and the released slots besides.
func (s *Store) cleanUntilFree(released int) error {
	goal := cleaningGoal{isWanted: lowSpaceGoal, lastID: s.lastID}
	for s.freeSlots() < 2*s.reserve+released && len(s.chooseVictims(nil, goal)) > 0 {
		repeat := s.newCheckpoint(s.last.label, s.checkpoint)
		repeat.isRepeat = true
		if err := s.cleanOnce(repeat, goal); err != nil {
			return err
		}
	}
	return nil
}
