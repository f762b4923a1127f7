package segments

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// Others says what a store holds beside the state that is presented.
type Others struct {
	// Lines are the ends of other lines that have arrived. Each can be opened as [blockproto.Exact].
	Lines   []Label
	damaged []Label // those of Lines that need files which this machine has removed
	// IsArriving says that there are newer commits whose files are not all there.
	IsArriving bool
	// Incomplete is the newest arriving commit that could be opened as it is, or zero.
	Incomplete Label

	givenUp  history       // the commits that this opening gives up, if it names no line
	missing  map[Label]int // how many files each line lacks
	arriving map[machineid.ID]history
	heard    []blockproto.Heard // the machines that have made any of these commits
}

func (o Others) hasCommits() bool { return len(o.Lines) > 0 || o.IsArriving }

func (v *survey) accepts(s *state) bool {
	switch r := v.request; r.Choice {
	case blockproto.Exact:
		return s.label == r.Wanted
	case blockproto.Resumed:
		return s.label == r.Wanted || s.label.Writer == r.Session && (s.coversWanted || r.Wanted == Label{})
	}
	return s.coversWanted
}

func (v *survey) isOwn(s *state) bool { return v.maskMachine(s.homes[0].writer) == v.own }

func (v *survey) isOthersDraft(s *state) bool {
	return s.isDraft && s.label.Writer != v.request.Session
}

// allMissing counts the files that a state lacks. It includes those that the line has recorded as missing and still needs.
func (v *survey) allMissing(s *state) int {
	missing := s.missing
	for _, known := range s.checkpoint.table.segments {
		if known.isMissing && known.deadSince == 0 && v.sizes[known.name] < known.slots {
			missing++
		}
	}
	return missing
}

// choose returns the state to present, or nil if the store has no state at all.
func (v *survey) choose() (best *state) {
	usable := slices.DeleteFunc(v.sorted(), func(s *state) bool { return s.checkpoint == nil || s.isTorn || v.isOthersDraft(s) })
	usable = slices.DeleteFunc(slices.Clone(usable), func(s *state) bool { return !v.isOwn(s) && slices.ContainsFunc(usable, s.isRestoreOf) })
	var givenUp history
	for _, s := range usable {
		if s.isCheckpoint() && s.isWhole() {
			givenUp = append(givenUp, s.table.givenUp...)
		}
	}
	preferences := []func(*state) bool{v.accepts, func(s *state) bool { return !givenUp.covers(s.label) }}
	if v.request.GivesUpOthers && v.request.Choice == blockproto.Newest { // a line that another machine has given up is chosen only by name
		slices.Reverse(preferences)
		// A machine without an anchor prefers its own commits.
		if own := slices.IndexFunc(usable, func(s *state) bool { return v.isOwn(s) && s.isWhole() && !givenUp.covers(s.label) }); own >= 0 {
			last := usable[own].label
			preferences = append(preferences, func(s *state) bool { return s.history().covers(last) })
		}
	}
	for _, isPreferred := range preferences {
		if slices.ContainsFunc(usable, isPreferred) {
			usable = slices.DeleteFunc(usable, func(s *state) bool { return !isPreferred(s) })
		}
	}
	for _, s := range usable {
		// A transaction whose sync has failed may still be readable from the page cache, and must not be built on. A checkpoint in
		// doubt is preferred: it may have begun to remove what the state before it needs, and the next checkpoint replaces its record.
		isSafer := best != nil && v.request.Choice == blockproto.Resumed && s.label == v.request.Wanted && !best.isCheckpoint()
		if best == nil || s.missing < best.missing || s.missing == best.missing && isSafer {
			best = s
		}
	}
	return best
}

// isRestoreOf reports whether s is a restored backup of a state that the store still has whole. The restored state is of no use
// before it is adopted.
func (s *state) isRestoreOf(original *state) bool {
	return s.isCheckpoint() && !s.isRepeat && s.label == original.label && s.generation() > original.generation() && original.isWhole()
}

// transactions returns the transactions since the last checkpoint, in order.
func (s *state) transactions() (chain []*state) {
	for ; !s.isCheckpoint(); s = s.parent {
		chain = append(chain, s)
	}
	slices.Reverse(chain)
	return chain
}

func (s *state) history() history {
	h := s.checkpoint.table.history
	chain := s.transactions()
	for i, t := range chain {
		if i+1 == len(chain) || chain[i+1].label.Writer != t.label.Writer {
			h = h.with(t.label)
		}
	}
	return h
}

// wasCutShort reports whether a crash of its writer has left a commit unfinished, so that the commit was never acknowledged.
// Where files can grow, all that a commit needs of other files is synced before the commit is written.
func (v *survey) wasCutShort(s *state) bool {
	return s.isTorn || s.isUnordered && s.checkpoint != nil && !s.hasChild && s.missing > s.inherited
}

// hasSkipped reports whether the line's writer has found a commit unfinished, and has gone on without it. Cleaning may since
// have removed the evidence.
func (t *table) hasSkipped(s *state) bool {
	return slices.ContainsFunc(t.segments, func(known segment) bool { return known.name == s.homes[0] && s.record.end <= known.size })
}

// divergent returns the commits that the chosen state neither descends from nor has given up, the newest first.
func (v *survey) divergent(chosen *state) []*state {
	var covered history
	if chosen != nil {
		covered = slices.Concat(chosen.history(), chosen.checkpoint.table.givenUp)
	}
	return slices.DeleteFunc(v.sorted(), func(s *state) bool {
		if s.isDraft || chosen != nil && !s.isWhole() && chosen.checkpoint.table.hasSkipped(s) {
			return true
		}
		if v.isOwn(s) {
			return covered.covers(s.label) || s.label.Writer == v.request.Session || v.wasCutShort(s)
		}
		// A repeated or restored checkpoint has the same label as the checkpoint before it, whose files it may have removed.
		isLaterRepeat := chosen != nil && s.isCheckpoint() && s.label == chosen.label && s.generation() > chosen.generation()
		return covered.covers(s.label) && !isLaterRepeat
	})
}

// checkAdoption refuses an adoption that would give up changes which the user has not chosen to give up.
func (v *survey) checkAdoption(chosen *state) error {
	if chosen == nil || !v.request.GivesUpOthers {
		return nil
	}
	for _, other := range v.divergent(chosen) {
		var why string
		switch choice := v.request.Choice; {
		case !other.isWhole():
		case choice == blockproto.Newest && other.hasGivenUp(chosen):
			why = "the line %s has given up the line %s, which has changes of its own; choose one with 'tfs adopt STORE --line LINE'"
		case choice == blockproto.Newest && !chosen.isWhole():
			why = "the line %s is whole, and the line %s lacks files, which may still be arriving; wait, or choose one with 'tfs adopt STORE --line LINE'"
		case choice == blockproto.Exact && other.continues(chosen):
			why = "the line has gone on to %s, and adopting %s would give up its newer changes; run 'tfs adopt STORE --line %[1]s'"
		}
		if why != "" {
			return ipc.Explain(ipc.ErrFreshness, fmt.Sprintf(why, lineName(other.label), lineName(chosen.label)))
		}
	}
	return nil
}

// hasGivenUp reports whether s has given up other, or a state that other descends from.
func (s *state) hasGivenUp(other *state) bool {
	return slices.ContainsFunc(s.checkpoint.table.givenUp, other.history().covers)
}

// continues reports whether s descends from earlier. That is false if earlier has been restored, which puts it into a later
// generation.
func (s *state) continues(earlier *state) bool {
	return s.label != earlier.label && s.history().covers(earlier.label) && s.generation() >= earlier.generation()
}

func lineName(l Label) string { return fmt.Sprintf("%x:%d", l.Writer, l.Sequence) }

func (v *survey) othersOf(divergent []*state) (others Others) {
	var listed history
	others.missing, others.arriving = map[Label]int{}, map[machineid.ID]history{}
	for _, s := range divergent {
		by := v.maskMachine(s.homes[0].writer)
		if !slices.ContainsFunc(others.heard, func(h blockproto.Heard) bool { return h.Machine == blockproto.Machine(by) }) {
			others.heard = append(others.heard, blockproto.Heard{Machine: blockproto.Machine(by), At: s.time})
		}
		switch {
		case listed.covers(s.label):
		case s.hasArrived():
			others.missing[s.label] = v.allMissing(s)
			if others.Lines, listed = append(others.Lines, s.label), slices.Concat(listed, s.history()); !s.isWhole() {
				others.damaged = append(others.damaged, s.label)
			}
		default:
			others.arriving[by] = append(others.arriving[by], s.label)
			if others.IsArriving = true; s.checkpoint != nil && !s.isTorn {
				others.Incomplete = cmp.Or(others.Incomplete, s.label)
			}
		}
	}
	return others
}

// firstSyncedWithCommit returns the first slot of a commit's home that was synced only together with the commit.
func (s *state) firstSyncedWithCommit(home name) index.Slot {
	if s.isCheckpoint() {
		return s.table.segments[slices.IndexFunc(s.table.segments, func(known segment) bool { return known.name == home })].slots
	}
	first := s.record.start
	for _, c := range s.record.changes {
		if c.kind != discarded {
			first = min(first, c.slot)
		}
	}
	return first
}

// surveyAndChoose chooses a state. If the fs server would refuse that state, the survey is repeated over every file.
func (s *Store) surveyAndChoose(recent *listing) (v *survey, chosen *state, err error) {
	for _, isThorough := range []bool{false, true} {
		if recent == nil || isThorough {
			recent = new(listing)
			*recent, err = list(s.storage)
		}
		if err == nil {
			v, err = s.newSurvey(*recent, isThorough)
		}
		if err != nil {
			return nil, nil, err
		}
		if chosen = v.choose(); chosen == nil || v.accepts(chosen) || s.request.Wanted == (Label{}) {
			break
		}
	}
	return v, chosen, nil
}

// surveyDurable chooses a state and makes it durable, since the fs server is about to anchor that state.
func (s *Store) surveyDurable() (*survey, *state, error) {
	synced := map[reference]bool{}
	for recent := s.config.listed; ; recent = nil {
		v, chosen, err := s.surveyAndChoose(recent)
		if err != nil {
			return nil, nil, err
		}
		// If newer commits keep appearing, another machine is writing, and that machine syncs them itself.
		if chosen == nil || synced[chosen.reference] || len(synced) > 3 || chosen.isUnordered || chosen.label == s.request.Wanted && !chosen.isRepeat && !s.config.needsSync ||
			s.config.isView && !s.config.needsSync {
			return v, chosen, nil
		}
		synced[chosen.reference] = true
		for _, home := range chosen.homes.all() {
			if err := s.storage.SyncExisting(home.String(), int64(chosen.firstSyncedWithCommit(home))*slotSize); err != nil {
				return nil, nil, err
			}
		}
	}
}
