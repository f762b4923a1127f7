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

// A machine that is not yet known races with one that removes. Each first shows itself and then lists the store, so at least
// one sees the other: the newcomer a checkpoint that does not know of it, or the remover the newcomer's file.

var errUnknownMachine = ipc.Explain(syscall.ESTALE, "another machine has written to the store, and does not know of this one yet; try again once its files have arrived, or else run 'tfs adopt STORE'")

// maxMachines keeps files with made-up names from filling the table.
const maxMachines = 256

// hearOf notes a file of another writer. That of a copy of this machine, for which nothing would wait, ends all removals.
func (s *Store) hearOf(other machineid.ID) {
	if other == s.config.Machine || len(s.machines) >= maxMachines {
		s.hasOthers = true
		return
	}
	s.machines = withNews(s.machines, machine{id: other, heardAt: s.config.Now().Unix()})
}

// foreignFiles returns the machines of other writers of which the store has files, or more of a file, than the line knows.
func (s *Store) foreignFiles() (machines []machineid.ID, err error) {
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
		return m.id == s.config.Machine && m.builtOn > 0 && s.silenceOf(m) < s.config.Silence/2
	})
}

func (s *Store) silenceOf(m machine) time.Duration {
	return s.config.Now().Sub(time.Unix(m.heardAt, 0))
}

// checkFirstCommit comes before a commit is acknowledged.
func (s *Store) checkFirstCommit() error {
	if s.isKnown() {
		return nil
	}
	others, err := s.foreignFiles()
	if err == nil && len(others) > 0 {
		err = errUnknownMachine
	}
	if err != nil {
		s.broken.Store(&err) // the commit is in the store, so none may follow as if it were not
	}
	return err
}

// isAwaited reports whether another machine may still need what a checkpoint has called dead.
func (s *Store) isAwaited(deadSince generation) bool {
	return slices.ContainsFunc(s.machines, func(m machine) bool {
		return m.id != s.config.Machine && m.builtOn < deadSince && s.silenceOf(m) <= cmp.Or(s.compaction.grace, s.config.Silence)
	})
}

// removeDead leaves a failure to the next checkpoint.
func (s *Store) removeDead() {
	s.removeIf(func(known *segment) bool {
		return known.deadSince != 0 && !s.isInDoubt && !s.isAwaited(known.deadSince)
	})
	// Format 1 has not recorded which machines use it, so its files stay for them until the room is needed.
	isNeeded := s.compaction.isRunning || s.isNearlyFull || !s.baseState.isUsed
	if isDue := func() bool { return s.hasBaseGarbage && !s.isInDoubt && !s.isAwaited(s.baseState.changedAt) }; isNeeded && isDue() && s.listenForOthers() && isDue() {
		s.removeFromBase()
	}
}

// mayRemove reports whether what the next checkpoint calls dead can go at once.
func (s *Store) mayRemove() bool {
	return !s.hasOthers && s.frozen == nil && !s.isAwaited(s.generation()+1)
}

// removeUnneeded takes files of this session that no commit has led to.
func (s *Store) removeUnneeded(isUnneeded func(index.SegmentID) bool) {
	s.removeIf(func(known *segment) bool { return isUnneeded(known.id) })
}

// listenForOthers comes right before a removal, and reports whether any is possible.
func (s *Store) listenForOthers() bool {
	if s.hasOthers || s.frozen != nil {
		return false
	}
	others, err := s.foreignFiles()
	for _, other := range others {
		s.hearOf(other)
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
	if ids, _ := due(); len(ids) == 0 || !s.listenForOthers() {
		return
	}
	ids, names := due()
	if len(ids) == 0 || s.storage.Remove(names) != nil {
		return
	}
	s.view.Lock()
	defer s.view.Unlock()
	for _, id := range ids {
		delete(s.segments, id)
		delete(s.names, id)
	}
}
