package segments

import (
	"cmp"
	"slices"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
)

// maxMachines keeps files with made-up names from filling the table.
const maxMachines = 256

// noteOtherWriter records that the store has a file of another writer. If that writer is a clone of this machine, all removals
// stop, since nothing else would wait for the clone.
func (s *Store) noteOtherWriter(other machineid.ID) {
	if other == s.config.Machine || len(s.machines) >= maxMachines {
		s.hasOthers = true
		return
	}
	if !slices.ContainsFunc(s.machines, func(m machine) bool { return m.id == other && m.builtOn == forgotten }) { // a forgotten machine's files may only have been delivered again
		s.machines = withMachine(s.machines, machine{id: other, lastSeen: s.config.Now().Unix()})
	}
}

// otherWriters returns the machines of the other writers whose files are new to the line, or longer than the line knows.
func (s *Store) otherWriters() (machines []machineid.ID, err error) {
	listed, err := list(s.storage)
	for _, known := range s.segments {
		if listed.sizes[known.name] <= known.size {
			delete(listed.sizes, known.name)
		}
	}
	for file := range listed.sizes {
		if !s.isOfSession(file) {
			machines = append(machines, s.maskMachine(file.writer))
		}
	}
	return machines, err
}

// isKnown reports whether other machines wait for this one before they remove anything.
func (s *Store) isKnown() bool {
	return s.last == (reference{}) || slices.ContainsFunc(s.machines, func(m machine) bool {
		return m.id == s.config.Machine && m.builtOn > 0 && m.builtOn != forgotten && s.sinceLastSeen(m) < s.config.GraceTime/2
	})
}

func (s *Store) sinceLastSeen(m machine) time.Duration {
	return s.config.Now().Sub(time.Unix(m.lastSeen, 0))
}

// isUnknownToOthers reports whether other machines may remove files of this line at any time. That lasts until they have its
// next commit.
func (s *Store) isUnknownToOthers() bool {
	return !s.isKnown() && slices.ContainsFunc(s.machines, func(m machine) bool { return m.id != s.config.Machine && m.builtOn != forgotten })
}

// Forget is [blockproto.OpForget]. The machine's commits that are still arriving are given up.
func (s *Store) Forget(id machineid.ID) error {
	return s.change(func() error {
		now, err := s.openReadOnly(s.last.label, s.request.Session, false)
		if err != nil {
			return err
		}
		defer now.Close()
		for _, label := range now.Others.arriving[id] {
			s.givenUp = s.givenUp.with(label)
		}
		s.machines = withMachine(s.machines, machine{id: id, builtOn: forgotten, lastSeen: max(s.config.Now().Unix(), s.lastSeenOf(id))})
		return nil
	})
}

func (s *Store) lastSeenOf(id machineid.ID) int64 {
	if i := slices.IndexFunc(s.machines, func(m machine) bool { return m.id == id }); i >= 0 {
		return s.machines[i].lastSeen
	}
	return 0
}

// isAwaited reports whether another machine may still need a segment that a checkpoint has marked as dead.
func (s *Store) isAwaited(deadSince generation) bool {
	return slices.ContainsFunc(s.machines, func(m machine) bool {
		return m.id != s.config.Machine && m.builtOn < deadSince && s.sinceLastSeen(m) <= cmp.Or(s.compaction.grace, s.config.GraceTime)
	})
}

// notRemoved gives a failed removal the code by which the command tells it from a failed write.
func notRemoved(err error) error {
	if err == nil {
		return nil
	}
	return ipc.Explain(syscall.ENOTEMPTY, err.Error())
}

// removeDead removes the dead segments that no machine needs. After a failure, the next checkpoint tries again.
func (s *Store) removeDead() {
	s.removalFailure = nil
	s.removeIf(func(known *segment) bool {
		return known.deadSince != 0 && !s.isInDoubt && !s.isAwaited(known.deadSince)
	})
	// Format 1 has not recorded which machines use it, so its files stay until their space is needed.
	isNeeded := s.compaction.isRunning || s.isNearlyFull || !s.baseState.isUsed
	if isDue := func() bool { return s.hasBaseGarbage && !s.isInDoubt && !s.isAwaited(s.baseState.changedAt) }; isNeeded && isDue() && s.recheckOtherWriters() && isDue() {
		s.removeFromBase()
	}
}

// mayRemove reports whether the segments that the next checkpoint marks as dead can be removed at once.
func (s *Store) mayRemove() bool {
	return !s.hasOthers && s.frozen == nil && !s.isAwaited(s.generation()+1)
}

// removeUnneeded removes files of this session that no commit depends on.
func (s *Store) removeUnneeded(isUnneeded func(index.SegmentID) bool) {
	s.removeIf(func(known *segment) bool { return isUnneeded(known.id) })
}

// recheckOtherWriters lists the store again right before a removal, and reports whether any removal is allowed.
func (s *Store) recheckOtherWriters() bool {
	if s.hasOthers || s.frozen != nil {
		return false
	}
	others, err := s.otherWriters()
	for _, other := range others {
		s.noteOtherWriter(other)
	}
	return err == nil && !s.hasOthers
}

func (s *Store) removeIf(isDue func(*segment) bool) {
	due := func() (ids []index.SegmentID, names []string) {
		for id, known := range s.segments {
			if isDue(known) {
				ids, names = append(ids, id), append(names, known.name.String())
			}
		}
		slices.Sort(names)
		return ids, names
	}
	if ids, _ := due(); len(ids) == 0 || !s.recheckOtherWriters() {
		return
	}
	ids, names := due()
	if len(ids) == 0 {
		return
	}
	if s.removalFailure = s.storage.Remove(names); s.removalFailure != nil {
		return
	}
	s.view.Lock()
	defer s.view.Unlock()
	for _, id := range ids {
		delete(s.segments, id)
		delete(s.names, id)
	}
}
