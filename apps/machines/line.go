package machines

import (
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// A line is one state, and the writers that it descends from. The fs server has authenticated every field except
// missing.
type line struct {
	end     sealedproto.State
	writers fsproto.Writers
	reached map[[16]byte]uint64
	direct  map[[16]byte]bool // the writers that it has gone on from, as against those that it has merged
	missing blockproto.Count  // files
}

func lineOf(root *client.Dir) (*line, error) {
	var all fsproto.Writers
	for more := true; more; {
		var some fsproto.Writers
		if err := root.Capability().Call(fsproto.OpHistory, new(blockproto.Count(len(all))), &some); err != nil {
			return nil, err
		}
		all, more = append(all, some...), len(some) > 0
	}
	l := &line{end: all[len(all)-1].Last, writers: all, reached: all.Reached(), direct: map[[16]byte]bool{}}
	all.Since(func(w fsproto.Writer) bool {
		l.direct[w.Last.Writer] = true
		return false
	})
	return l, nil
}

// since returns the writers from the last one that both lines descend from. Each comes once, and after all its
// ancestors.
func (l *line) since(other *line) (writers fsproto.Writers) {
	for _, w := range l.writers.Since(func(w fsproto.Writer) bool { return other.direct[w.Last.Writer] }) {
		if w.Last.Sequence == l.reached[w.Last.Writer] {
			writers = append(writers, w)
		}
	}
	return writers
}

// hasGapTo reports that the histories do not show all that either line has done since they parted.
func (l *line) hasGapTo(other *line) bool {
	return slices.Contains(l.since(other), fsproto.Gap()) || slices.Contains(other.since(l), fsproto.Gap())
}

// withState runs use on any state that the store holds.
func withState(root *client.Dir, state sealedproto.State, use func(*client.Dir) error) error {
	var granted ipc.FD
	if err := root.Capability().Call(fsproto.OpOpenLine, &state, &granted); err != nil {
		return err
	}
	view, err := dirOf(granted)
	if err != nil {
		return err
	}
	defer view.Close()
	return use(view)
}

func dirOf(granted ipc.FD) (*client.Dir, error) {
	server, err := ipc.Adopt(granted)
	return client.New(server, nil), err
}

func readLine(root *client.Dir, end sealedproto.State) (l *line, err error) {
	err = withState(root, end, func(view *client.Dir) (err error) {
		l, err = lineOf(view)
		return err
	})
	return l, err
}

func (l *line) covers(state sealedproto.State) bool { return l.reached[state.Writer] >= state.Sequence }

func (l *line) author() blockproto.Machine { return l.writers[len(l.writers)-1].Machine() }

func (l *line) knows(machine blockproto.Machine) bool {
	return slices.ContainsFunc(l.writers, func(w fsproto.Writer) bool { return w.Machine() == machine })
}

// changesMissingFrom returns the writers whose changes the other line lacks. The Parent of each is the last state that
// the other line has in full.
func (l *line) changesMissingFrom(other *line) (changes fsproto.Writers) {
	if other.covers(l.end) {
		return nil
	}
	for _, w := range l.since(other) {
		if seen := other.reached[w.Last.Writer]; w.ChangedAt > seen {
			if seen > 0 {
				w.Parent = sealedproto.State{Writer: w.Last.Writer, Sequence: seen}
			}
			changes = append(changes, w)
		}
	}
	return changes
}

func givesUpOthers(changes fsproto.Writers) bool {
	return slices.ContainsFunc(changes, func(w fsproto.Writer) bool { return w.GivesUpOthers })
}

// hasSkippedChangesOf reports whether a machine has made changes in the other line, and has later committed in l
// without them. Then the changes were withheld from that machine, or it has given them up. Changes of an unknown
// machine count as skipped. A merge does not count as such a commit, because its machine goes on without it if the
// store has not confirmed it.
func (l *line) hasSkippedChangesOf(other *line) bool {
	latest := map[blockproto.Machine]fsproto.Writers{}
	for _, w := range l.since(other) {
		if !other.covers(w.Last) && !w.IsMerge() {
			latest[w.Machine()] = append(latest[w.Machine()], w)
		}
	}
	return slices.ContainsFunc(other.changesMissingFrom(l), func(changes fsproto.Writer) bool {
		return changes.Machine() == 0 || slices.ContainsFunc(latest[changes.Machine()], func(w fsproto.Writer) bool {
			return w.Last.Writer != changes.Last.Writer && w.Last.Sequence > changes.Parent.Sequence
		})
	})
}

// A span is changes that have followed each other with no merge between.
type span struct {
	bases   []sealedproto.State // that all have the same files, the latest first
	end     sealedproto.State
	machine blockproto.Machine
}

// spansFor returns the changes that the other line lacks, in an order in which they can be applied. It leaves out
// merges, because every change that a merge has copied is in one of the spans already.
func (l *line) spansFor(other *line) (spans []span) {
	byID := map[[16]byte]fsproto.Writer{}
	for _, w := range l.writers {
		byID[w.Last.Writer] = w
	}
	// alike returns a state and those before it that have the same files.
	alike := func(state sealedproto.State) []sealedproto.State {
		w, isKnown := byID[state.Writer]
		states := []sealedproto.State{state}
		for ; isKnown && w.ChangedAt == 0 && !w.IsMerge() && len(states) <= len(byID); w, isKnown = byID[w.Parent.Writer] {
			states = append(states, w.Parent)
		}
		if last := states[len(states)-1]; isKnown && w.ChangedAt > 0 && last.Sequence >= w.ChangedAt && last != w.Last {
			states = append(states, w.Last)
		}
		return states
	}
	for _, w := range l.changesMissingFrom(other) {
		bases := alike(w.Parent)
		if last := len(spans) - 1; last >= 0 && slices.Contains(bases, spans[last].end) {
			spans[last].end, spans[last].machine = w.Last, w.Machine()
		} else {
			spans = append(spans, span{bases, w.Last, w.Machine()})
		}
	}
	return spans
}
