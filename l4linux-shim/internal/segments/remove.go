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

// foreignFiles returns the machines of which the store has files, or more of a file, than the line knows.
func (s *Store) foreignFiles() (machines []Machine, err error) {
	files, err := s.storage.List()
	sizes := map[name]index.Slot{}
	for _, known := range s.segments {
		sizes[known.name] = known.size
	}
	for _, file := range files {
		n, isSegment := parseName(file.Name)
		size, isKnown := sizes[n]
		if by := s.maskMachine(n.writer); isSegment && by != s.config.Machine && (!isKnown || slotsOf(file.Size) > size) {
			machines = append(machines, by)
		}
	}
	return machines, err
}

// checkFirstCommit comes before a commit is acknowledged.
func (s *Store) checkFirstCommit() error {
	if s.last == (reference{}) || slices.ContainsFunc(s.machines, func(m machine) bool { return m.id == s.config.Machine }) {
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
		return m.id != s.config.Machine && m.builtOn < deadSince && s.config.Now().Sub(time.Unix(m.heardAt, 0)) <= s.config.Silence
	})
}

// removeDead leaves a failure to the next checkpoint.
func (s *Store) removeDead() {
	s.removeIf(func(known *segment) bool { return known.deadSince != 0 && !s.isAwaited(known.deadSince) })
}

// removeLeftovers makes room for what is sent again after a crash.
func (s *Store) removeLeftovers() {
	s.removeIf(func(known *segment) bool {
		return slices.Contains(s.leftovers, known.id) && !s.isAwaited(s.last.generation()+1)
	})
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
		s.machines = hear(s.machines, machine{id: other, heardAt: s.config.Now().Unix()})
	}
	ids, names := due()
	if err != nil || len(ids) == 0 || s.storage.Remove(names) != nil {
		return
	}
	s.view.Lock()
	defer s.view.Unlock()
	for _, id := range ids {
		delete(s.segments, id)
		delete(s.names, id)
	}
}
