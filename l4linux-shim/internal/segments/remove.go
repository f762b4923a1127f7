package segments

import (
	"slices"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
)

// A machine that is not yet known races with one that removes. Each first shows itself and then lists the store, so at least
// one sees the other: the newcomer a checkpoint that does not know of it, or the remover the newcomer's file.

var errUnknownMachine = ipc.Explain(syscall.ESTALE, "another machine has written to the store, and does not know of this one yet; open the volume again once its files have arrived")

// maxMachines keeps files with made-up names from filling the table.
const maxMachines = 256

// hearOf notes a file of another writer. That of a copy of this machine, for which nothing would wait, ends all removals.
func (s *Store) hearOf(other Machine) {
	if other == s.config.Machine || len(s.machines) >= maxMachines {
		s.hasOthers = true
		return
	}
	s.machines = hear(s.machines, machine{id: other, heardAt: s.config.Now().Unix()})
}

// foreignFiles returns the machines of other writers of which the store has files, or more of a file, than the line knows.
func (s *Store) foreignFiles() (machines []Machine, err error) {
	files, err := s.storage.List(isSegmentName)
	sizes := map[name]index.Slot{}
	for _, known := range s.segments {
		sizes[known.name] = known.size
	}
	for _, file := range files {
		n, isSegment := parseName(file.Name)
		size, isKnown := sizes[n]
		if isSegment && !s.isOfSession(n) && (!isKnown || slotsOf(file.Size) > size) {
			machines = append(machines, s.maskMachine(n.writer))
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
		return m.id != s.config.Machine && m.builtOn < deadSince && s.silenceOf(m) <= s.config.Silence
	})
}

// removeDead leaves a failure to the next checkpoint.
func (s *Store) removeDead() {
	s.removeIf(func(known *segment) bool {
		return known.deadSince != 0 && !s.isInDoubt && !s.isAwaited(known.deadSince)
	})
}

// mayRemove reports whether what the next checkpoint calls dead can go at once.
func (s *Store) mayRemove() bool {
	return !s.hasOthers && s.frozen == nil && !s.isAwaited(s.last.generation()+1)
}

// removeUnneeded takes files of this session that no commit has led to.
func (s *Store) removeUnneeded(isUnneeded func(index.SegmentID) bool) {
	s.removeIf(func(known *segment) bool { return isUnneeded(known.id) })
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
	if ids, _ := due(); len(ids) == 0 || s.hasOthers || s.frozen != nil {
		return
	}
	others, err := s.foreignFiles()
	for _, other := range others {
		s.hearOf(other)
	}
	ids, names := due()
	if err != nil || len(ids) == 0 || s.hasOthers || s.storage.Remove(names) != nil {
		return
	}
	s.view.Lock()
	defer s.view.Unlock()
	for _, id := range ids {
		delete(s.segments, id)
		delete(s.names, id)
	}
}
