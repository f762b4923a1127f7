// Package protocol is a model of how a volume commits and anchors, and a search of all its states.
// It imports none of the product. docs/protocol-model.md says which code each step stands for.
package protocol

import (
	"fmt"
	"iter"
	"math/bits"
)

const (
	maxCommits = 7 // that a state has room for
	maxHistory = 2 // writers that a commit names; the product has 128
)

// A world says whom the protocol faces, and within which bound.
type world struct {
	// hasHostileStore shows any commit that it was ever given. An honest store only loses what was not synced.
	hasHostileStore bool
	hasTPM          bool
	// hasThief puts back any anchor file that was ever written, while the machine is off.
	hasThief bool
	commits  commitID // that are ever made, the volume's first and those that fail included
	without  rule     // that is taken out, if any
}

func (w *world) keeps(r rule) bool { return w.without != r }

// A commitID counts commits in the order of their making. The protocol itself knows only their names.
type commitID uint8

type commitSet uint8

func setOf(id commitID) commitSet        { return 1 << id }
func (s commitSet) has(id commitID) bool { return s&setOf(id) != 0 }

func (s commitSet) all() iter.Seq[commitID] {
	return func(yield func(commitID) bool) {
		for s != 0 && yield(commitID(bits.TrailingZeros8(uint8(s)))) {
			s &= s - 1
		}
	}
}

// A name is a sealedproto.State. The zero name is none.
type name struct{ writer, sequence uint8 }

// A commit is a transaction or a checkpoint.
type commit struct {
	contains commitSet        // the commits whose changes it has, itself among them
	history  [maxHistory]name // ends in its own name
}

func (c *commit) name() name { return c.history[maxHistory-1] }

// A state is all that the next step depends on.
type state struct {
	directory directory
	commits   [maxCommits]commit
	made      commitID
	store     store
	opening   opening // zero while no command runs
	promises  promises
	broken    invariant
}

// promises is what the user has been told. Only the invariants read it.
type promises struct {
	acknowledged commitID  // by Sync
	anchored     commitID  // by SyncAnchored, or by being served; against a thief, by the counter
	givenUp      commitSet // had been withheld when a writer anchored its first commit
}

// An invariant is named by its violation.
type invariant uint8

const (
	none invariant = iota
	falseAlarm
	acknowledgedLost
	rolledBack
	twoLinesServed
	neededFileRemoved
	endlessMerging
)

func (i invariant) String() string {
	return [...]string{
		"none", "a false alarm", "the loss of an acknowledged commit", "the rollback of an anchored state", "two lines served",
		"the removal of a file that a machine needs", "merges without end",
	}[i]
}

// initial is a volume that was just created.
func (w *world) initial() state {
	s := state{made: 1, store: store{mayShow: setOf(0)}}
	s.commits[0] = commit{contains: setOf(0), history: [maxHistory]name{maxHistory - 1: {1, 1}}}
	s.directory.replace(record{binding: confirmed})
	return s
}

func (s *state) descends(id, from commitID) bool { return s.commits[id].contains.has(from) }

// refuse ends the command with exit code 4 or 5.
func (w *world) refuse(s state) state {
	if s.opening = (opening{}); !w.hasHostileStore {
		s.broken = falseAlarm
	}
	return s
}

// checkServed holds a state against the promises when an opening begins to serve it.
func (w *world) checkServed(s *state, id commitID) {
	switch p := &s.promises; {
	case !w.hasHostileStore && !s.descends(id, p.acknowledged):
		s.broken = acknowledgedLost
	case id != p.anchored && s.descends(p.anchored, id):
		s.broken = rolledBack
	case !s.descends(id, p.anchored) || s.commits[id].contains&p.givenUp != 0:
		s.broken = twoLinesServed
	default:
		if p.anchored = id; s.opening.writes && !s.opening.isLazy {
			s.giveUpAllBut(id)
		}
	}
}

// giveUpAllBut leaves the commits of a line, and those that the running writer has begun after them.
func (s *state) giveUpAllBut(id commitID) {
	s.promises.givenUp = (setOf(s.made) - 1) &^ s.commits[id].contains &^ s.commits[s.opening.newest].contains
}

func (s *state) String() string {
	text := fmt.Sprintf("anchor file: %v", s.directory.file)
	if o := &s.opening; o.phase != off {
		text += fmt.Sprintf("; running: commit %d, named %v", o.newest, s.commits[o.newest].name())
	}
	return text
}

// A step passes each state that can follow to the search.
type step func(what string, next state)

func (w *world) steps(s state, to step) {
	if s.opening.phase == off {
		w.open(s, to)
		w.cutPower(s, to)
		return
	}
	w.commit(s, to)
	w.callSealedMemory(s, to)
	w.serve(s, to)
	s.opening = opening{}
	to("the command ends or is killed", s)
}

// cutPower follows a kill, which can come between any two steps.
func (w *world) cutPower(s state, to step) {
	for disk := range s.store.afterPowerCut() {
		for file := range s.directory.mayHold.all() {
			next := s
			if next.store, next.directory.file = disk, file; !w.hasThief {
				next.directory.mayHold = recordSetOf(file)
			}
			to("the power fails, and the disks come back", next)
		}
	}
}
