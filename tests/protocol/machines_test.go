package protocol

import (
	"fmt"
	"math/bits"
	"testing"

	"github.com/trustedfs/trustedfs/tests/rig"
)

// The second model has two machines, each with a folder of its own, and a sync client between them. It takes a commit for
// atomic and anchored, as the first model has shown. Each commit has one file, and is known by that.

// maxLineCommits is more than any run needs in which users cause three commits. With four, a run that ends can exceed it.
const maxLineCommits = 14

// A fileSet holds commits, or their files.
type fileSet uint16

func (s fileSet) has(id uint8) bool { return s&(1<<id) != 0 }

// A machineRule is one that the machines keep.
type machineRule uint8

const (
	_ machineRule = iota
	removalWaitsForOthers
	onlyOwnLineShowsProgress
	followsOnlyWithAllChanges
	refusesWhatWasPassedOver
	onlyOneAbsorbs
	machineRules
)

type lineCommit struct {
	author, sequence, parent uint8
	covers                   fileSet // itself and all that it descends from
	needs                    fileSet

	// Of its table.
	generation uint8
	builtOn    [2]uint8
	deadSince  [maxLineCommits]uint8
}

type folders struct {
	commits [maxLineCommits]lineCommit
	made    uint8
	changes fileSet // the commits that have changed a file
	merges  fileSet
	asked   uint8 // commits that were no merges
	at      [2]uint8
	has     [2]fileSet
	removed fileSet
	// withheld commits were never acknowledged, and their machine has gone on without them in passedOver.
	withheld, passedOver fileSet
	broken               invariant
}

func (s folders) violation() invariant { return s.broken }

func (s folders) describe() string {
	return fmt.Sprintf("at %d; files %b; changes %b", s.at, s.has, s.changes)
}

type twoMachines struct {
	asked     uint8 // commits that users cause
	withholds bool
	without   machineRule
}

func (w twoMachines) keeps(r machineRule) bool { return w.without != r }

func (w twoMachines) search(wanted invariant) result {
	initial := folders{made: 1, has: [2]fileSet{1, 1}}
	initial.commits[0] = lineCommit{covers: 1, needs: 1, generation: 1, builtOn: [2]uint8{1, 1}}
	return search(initial, w.steps, wanted)
}

func (w twoMachines) steps(s folders, to func(string, folders)) {
	for m := range uint8(2) {
		w.write(s, m, to)
		w.remove(s, m, to)
		for id := range s.made {
			if next := s; s.removed.has(id) && s.has[m].has(id) {
				next.has[m] &^= 1 << id
				to("a removal arrives", next.checked())
			} else if !s.removed.has(id) && !s.has[m].has(id) {
				next.has[m] |= 1 << id
				to("a file arrives", next)
			}
			if s.isLine(m, id) {
				w.approach(s, m, id, to)
			}
		}
	}
}

// commit adds one that follows a machine's state.
func (s folders) commit(m uint8, edit func(next *lineCommit, id uint8)) folders {
	if s.made == maxLineCommits {
		s.broken = endlessMerging
		return s
	}
	id, next := s.made, s.commits[s.at[m]]
	next.author, next.parent, next.sequence, next.generation = m, s.at[m], next.sequence+1, next.generation+1
	next.covers, next.needs, next.builtOn[m] = next.covers|1<<id, next.needs|1<<id, next.generation
	edit(&next, id)
	for other := range s.made {
		if s.withheld.has(other) && s.commits[other].author == m && !next.covers.has(other) && !s.merges.has(id) {
			s.passedOver |= 1 << other
		}
	}
	s.commits[id], s.made, s.at[m], s.has[m] = next, id+1, id, s.has[m]|1<<id
	return s
}

func (w twoMachines) write(s folders, m uint8, to func(string, folders)) {
	if s.asked++; s.asked > w.asked {
		return
	}
	changed := s.commit(m, func(*lineCommit, uint8) {})
	changed.changes |= 1 << s.made
	to("a machine changes a file", changed)
	to("a machine cleans", s.commit(m, func(next *lineCommit, id uint8) {
		for file := range id {
			if next.needs.has(file) {
				next.deadSince[file] = next.generation
			}
		}
		next.needs = 1 << id
	}))
	if changed.at, changed.withheld, changed.has = s.at, s.withheld|1<<s.made, s.has; w.withholds {
		to("the store withholds a commit", changed)
	}
}

// hasOthers reports a commit in a machine's folder that its state does not descend from.
func (s *folders) hasOthers(m uint8) bool { return s.has[m]&^s.commits[s.at[m]].covers != 0 }

func (w twoMachines) remove(s folders, m uint8, to func(string, folders)) {
	own, dead := &s.commits[s.at[m]], fileSet(0)
	for id, since := range own.deadSince {
		if since != 0 && (own.builtOn[1-m] >= since || !w.keeps(removalWaitsForOthers)) {
			dead |= 1 << id
		}
	}
	if own.author == m && !s.hasOthers(m) && dead&s.has[m] != 0 {
		s.removed, s.has[m] = s.removed|dead, s.has[m]&^dead
		to("a machine removes dead files", s.checked())
	}
}

// forMerge returns the files of the states between which the changes were made that one commit has and another lacks.
func (s *folders) forMerge(from, into uint8) (files fileSet) {
	for id := range s.made {
		if c := &s.commits[id]; s.news(from, into).has(id) {
			files |= c.needs | s.commits[c.parent].needs
		}
	}
	return files
}

func (s *folders) news(of, to uint8) fileSet {
	return s.commits[of].covers & s.changes &^ s.commits[to].covers
}

func (s folders) checked() folders {
	for m, at := range s.at {
		needed := s.commits[at].needs
		if other := s.at[1-m]; !s.hasPassedOver(at, other) && !s.hasPassedOver(other, at) { // or else no merge is tried
			needed |= s.forMerge(at, other)
		}
		if needed&s.removed != 0 {
			s.broken = neededFileRemoved
		}
	}
	return s
}

// isLine reports a commit that has arrived whole, and that no other such descends from.
func (s *folders) isLine(m, id uint8) bool {
	isWhole := func(id uint8) bool { return s.commits[id].needs&^s.has[m] == 0 }
	for later := id + 1; later < s.made; later++ {
		if isWhole(later) && s.commits[later].covers.has(id) {
			return false
		}
	}
	return isWhole(id) && !s.commits[s.at[m]].covers.has(id)
}

// hasPassedOver reports that a machine has made a change that one commit has, and then a commit without it that the other has.
func (s *folders) hasPassedOver(one, other uint8) bool {
	for change := range s.made {
		for later := range s.made {
			a, b := &s.commits[change], &s.commits[later]
			if s.news(one, other).has(change) && (s.commits[other].covers &^ s.commits[one].covers &^ s.merges).has(later) && a.author == b.author && b.sequence > s.commits[a.parent].sequence {
				return true
			}
		}
	}
	return false
}

func (w twoMachines) approach(s folders, m, line uint8, to func(string, folders)) {
	at := s.at[m]
	own, other := s.commits[at], s.commits[line]
	hasNews, isBehind := s.news(line, at) != 0, s.news(at, line) == 0
	if !other.covers.has(at) && (s.hasPassedOver(at, line) || s.hasPassedOver(line, at)) && w.keeps(refusesWhatWasPassedOver) {
		return
	}
	if next := s; other.covers.has(at) || hasNews && (isBehind || !w.keeps(followsOnlyWithAllChanges)) && other.sequence > own.sequence {
		next.at[m] = line
		to("a machine follows", next.served(m, at))
		return
	}
	isOurTurn := own.author == m && (!isBehind || m >= other.author || !w.keeps(onlyOneAbsorbs))
	if !hasNews && !isOurTurn || s.forMerge(line, at)&^s.has[m] != 0 {
		return
	}
	s.merges |= 1 << s.made
	to("a machine merges", s.commit(m, func(next *lineCommit, _ uint8) {
		next.covers, next.sequence = next.covers|other.covers, max(next.sequence, other.sequence+1)
		if !w.keeps(onlyOwnLineShowsProgress) {
			next.builtOn[other.author] = max(next.builtOn[other.author], next.generation)
		}
		for id := range s.made {
			if next.covers.has(id) && !next.needs.has(id) && !s.removed.has(id) {
				next.deadSince[id] = next.generation
			}
		}
	}).served(m, at))
}

// served holds a machine's new state against the one before.
func (s folders) served(m, before uint8) folders {
	now := s.commits[s.at[m]].covers
	var withoutThem fileSet // the commits that have passed over one which the state has
	for id := range s.made {
		for passed := range id {
			if c := &s.commits[id]; (now & s.passedOver).has(passed) && c.author == s.commits[passed].author && !c.covers.has(passed) && !s.merges.has(id) {
				withoutThem |= 1 << id
			}
		}
	}
	switch {
	case s.broken != none:
	case s.news(before, s.at[m]) != 0:
		s.broken = rolledBack
	case withoutThem&(now|s.commits[before].covers)&^s.withheld != 0:
		s.broken = twoLinesServed
	}
	if s.broken != none {
		return s
	}
	return s.checked()
}

func TestNoStateOfTwoMachinesViolatesAnInvariant(t *testing.T) {
	for name, w := range map[string]twoMachines{
		"an honest store":                {asked: 3},
		"a store that withholds commits": {asked: uint8(rig.Effort(2, 3)), withholds: true},
	} {
		t.Run(name, func(t *testing.T) {
			found := w.search(none)
			if found.violation != none {
				t.Fatalf("these steps end in %v:\n%s", found.violation, found.counterexample)
			}
			if !found.steps["a machine merges"] || !found.steps["a machine follows"] || !found.steps["a removal arrives"] {
				t.Errorf("only these steps were taken: %v", found.steps)
			}
			t.Logf("%d states with up to %d commits beside merges", found.states, w.asked)
		})
	}
}

func TestTwoMachinesFailWithoutAnyOneRule(t *testing.T) {
	var tried uint
	for _, c := range []struct {
		name  string
		world twoMachines
		want  invariant
	}{
		{"a removal waits for the other machine", twoMachines{asked: 2, without: removalWaitsForOthers}, neededFileRemoved},
		{"a merge does not show that the other has moved on", twoMachines{asked: 2, without: onlyOwnLineShowsProgress}, neededFileRemoved},
		{"a machine follows only what has all its changes", twoMachines{asked: 3, without: followsOnlyWithAllChanges}, rolledBack},
		{"what a machine has passed over is not merged", twoMachines{asked: 2, withholds: true, without: refusesWhatWasPassedOver}, twoLinesServed},
		{"only one machine takes in a line without news", twoMachines{asked: 2, without: onlyOneAbsorbs}, endlessMerging},
	} {
		tried |= 1 << c.world.without
		t.Run(c.name, func(t *testing.T) {
			found := c.world.search(c.want)
			if found.violation != c.want {
				t.Fatalf("none of %d states shows %v", found.states, c.want)
			}
			t.Logf("among %d states, these steps end in %v:\n%s", found.states, c.want, found.counterexample)
		})
	}
	if bits.OnesCount(tried) != int(machineRules)-1 {
		t.Errorf("%d of %d rules were taken out", bits.OnesCount(tried), machineRules-1)
	}
}
