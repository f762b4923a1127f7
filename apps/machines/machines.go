// Package machines reconciles a volume with what other machines have written to its store. A line is a branch of the
// volume's history. If another line has all of this machine's changes, the fs server fast-forwards to it, which is
// called following. Otherwise the two lines are merged.
//
// It runs unconfined, in tfs and in other programs that boot a system. It holds no key, but is trusted to copy all of
// the other line's changes. Of the project it may import only ipc, the fs client, the protocols and the internal
// package versions.
//
// Unsupported: this package is importable because the API of package system uses its types, and the block server's
// tests drive it. Its recorded names keep working. Outside programs should call Volume.Reconcile of package system, and
// use from here only the [Policy] that it takes, and the [Report] and errors that it returns.
package machines

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// A Policy says how far to go. Each allows all that those before it do.
type Policy uint8

// The policies.
const (
	// FollowOnly writes nothing.
	FollowOnly Policy = iota
	// MergeIfSure needs the state from which each change was made.
	MergeIfSure
	// MergeAll also merges if that state is gone, and then treats no file as removed.
	MergeAll
	// MergeAcceptingLoss also leaves out the files that cannot be read.
	MergeAcceptingLoss
)

// A Volume is an open volume that is to be reconciled.
type Volume struct {
	Root    *client.Dir // with the right to manage it, and to write it unless it only follows
	Machine blockproto.Machine
	Survey  func() (blockproto.Survey, error)
	// BeforeMove, unless it is nil, hands the volume what is still cached elsewhere.
	BeforeMove func() error
	// AbsorbsAll also merges the lines without changes that would be another machine's turn. The store's cleaning waits
	// until such lines are merged.
	AbsorbsAll bool
	// IsReadOnly leaves the conflicts of earlier merges unreported, as they would be at every opening.
	IsReadOnly bool

	lines             map[sealedproto.State]*line // of the last survey
	hasNotedConflicts bool
}

// A Report says what was done, and what is left.
type Report struct {
	Survey    blockproto.Survey
	HasMoved  bool
	Merged    []blockproto.Machine // whose changes were put together with others
	Conflicts []Conflict
	Lost      []string // paths that were left out
	// LackedBase says that files which one machine has removed may have come back.
	LackedBase bool
	Unmerged   []Unmerged
	Own        sealedproto.State // the end of the volume's line, if there are others
}

// A Conflict has left two files for one.
type Conflict struct {
	Path, Copy string
	Machine    blockproto.Machine // whose version the copy has
	IsSnapshot bool               // Path and Copy are the names of snapshots
}

// Unmerged is a line with changes that the volume lacks.
type Unmerged struct {
	End     sealedproto.State
	Machine blockproto.Machine
	Cause   error // nil if the policy only did not allow it
}

// ErrGivenUp is the cause of a line that stays unmerged for good.
var ErrGivenUp = errors.New("the other line goes on from a state that an adoption or a restore has given up")

// ErrForked is the cause of a line that the user must choose, or give up.
var ErrForked = errors.New("the other line and this machine's line cannot both go on")

// ErrNoBase is the cause of a line that stays unmerged until more files arrive, or [MergeAll] is allowed.
var ErrNoBase = errors.New("the files of an earlier state that the merge needs have not arrived, or were removed")

// ErrGap is the cause of a line that stays unmerged whatever the policy, since the missing part may have given up either line.
var ErrGap = errors.New("a part of the history cannot be read")

// maxMoves ends one call although the store keeps presenting new lines.
const maxMoves = 2 * blockproto.MaxLines

// Reconcile fails with [ipc.ErrFreshness] if the user must choose between lines. The report is valid with any error.
func (v *Volume) Reconcile(policy Policy) (report Report, err error) {
	failed := map[sealedproto.State]error{}
	for moves, hasMoved := 0, true; hasMoved && moves < maxMoves; moves++ {
		if report.Survey, err = v.Survey(); err != nil {
			return report, err
		}
		if !v.hasNotedConflicts && !v.IsReadOnly && len(report.Survey.Machines) > 1 {
			v.hasNotedConflicts = true
			v.noteEarlierConflicts(&report)
		}
		if report.Unmerged = nil; len(report.Survey.Lines) == 0 {
			v.lines = nil
			return report, nil
		}
		r := &round{Volume: v, policy: policy, report: &report, failed: failed, expected: map[*line]*priorState{}}
		hasMoved, err = r.run()
		report.HasMoved = report.HasMoved || hasMoved
	}
	return report, err
}

// A round is one pass over the store's lines. It ends as soon as the volume has followed or merged one.
type round struct {
	*Volume
	policy   Policy
	report   *Report
	failed   map[sealedproto.State]error
	own      *line
	expected map[*line]*priorState
}

func (r *round) run() (hasMoved bool, err error) {
	if r.own, err = lineOf(r.Root); err != nil {
		return false, err
	}
	r.own.missing, r.report.Own = r.report.Survey.Missing, r.own.end
	others, err := r.readOthers()
	if err != nil {
		return false, err
	}
	var forked []*line
	for _, other := range others {
		isFork, cause := r.classify(other)
		if cause = cmp.Or(cause, r.failed[other.end]); isFork {
			forked, cause = append(forked, other), ErrForked
		} else if cause == nil {
			if hasMoved, cause = r.followOrMerge(other); hasMoved {
				r.noteConflicts(r.report, r.expected[other])
				return true, nil
			}
			r.failed[other.end] = cause
		}
		if cause != nil || len(other.changesMissingFrom(r.own)) > 0 {
			r.report.Unmerged = append(r.report.Unmerged, Unmerged{other.end, other.author(), cause})
		}
	}
	return false, r.refuse(forked)
}

// readOthers leaves out the lines that the volume descends from after all.
func (r *round) readOthers() (others []*line, _ error) {
	known := r.lines
	r.lines = map[sealedproto.State]*line{}
	for _, listed := range r.report.Survey.Lines {
		end := sealedproto.State(listed.Label)
		if r.own.covers(end) {
			continue
		}
		other, err := known[end], error(nil)
		if other == nil {
			other, err = readLine(r.Root, end)
		}
		if errors.Is(err, ipc.ErrFormat) {
			return nil, err
		}
		if err != nil {
			r.report.Unmerged = append(r.report.Unmerged, Unmerged{End: end, Cause: err})
			continue
		}
		other.missing, r.lines[end], others = listed.Missing, other, append(others, other)
	}
	return others, nil
}

// classify reports whether a line is a fork on which the user must decide, or else why it must be left unmerged.
func (r *round) classify(other *line) (isFork bool, cause error) {
	theirs, ours := other.changesMissingFrom(r.own), r.own.changesMissingFrom(other)
	switch {
	case other.covers(r.own.end):
	case givesUpOthers(ours) && len(theirs) > 0 && !givesUpOthers(theirs):
		return false, ErrGivenUp
	case givesUpOthers(theirs) && len(ours) > 0:
		return true, nil
	case r.own.hasGapTo(other):
		return false, ErrGap
	default:
		return r.own.hasSkippedChangesOf(other) || other.hasSkippedChangesOf(r.own), nil
	}
	return false, nil
}

func (r *round) refuse(forked []*line) error {
	if len(forked) == 0 {
		return nil
	}
	var lines strings.Builder
	for _, l := range forked {
		fmt.Fprintf(&lines, "\n    %v", &l.end)
	}
	why := "one machine has gone on from an earlier state than it had reached"
	if slices.ContainsFunc(forked, func(l *line) bool { return givesUpOthers(l.changesMissingFrom(r.own)) }) {
		why = "an adoption or a restore has given up this machine's line"
	}
	return fmt.Errorf("%w: the store has forked, and cannot be merged: %s. The store reports these lines:\n    %v (this machine's)%s\n"+
		"  To read one line, run 'tfs ls STORE --accept-stale --line LINE', or 'tfs get' likewise.\n"+
		"  To go on with one line and give up the others, run 'tfs adopt STORE --line LINE'", ipc.ErrFreshness, why, &r.own.end, &lines)
}

// followOrMerge follows or merges a line, as far as the policy allows and it is this machine's turn.
func (r *round) followOrMerge(other *line) (hasMoved bool, err error) {
	hasChanges, isBehind := len(other.changesMissingFrom(r.own)) > 0, len(r.own.changesMissingFrom(other)) == 0
	isMoreComplete := other.missing < r.own.missing
	if other.missing <= r.own.missing && (other.covers(r.own.end) || (hasChanges || isMoreComplete) && isBehind && other.end.Sequence > r.own.end.Sequence) {
		if err = r.beforeMove(other); err == nil {
			err = r.Root.Capability().Call(fsproto.OpFollow, &other.end, nil)
		}
		if !errors.Is(err, syscall.EAGAIN) {
			return err == nil, err
		}
	}
	// Two machines that have merged the same lines leave two more lines, and neither has new changes. Only one machine
	// may merge the other's line, or the merging would never end.
	isOurTurn := r.own.author() == r.Machine && (!isBehind || r.Machine >= other.author())
	if r.policy == FollowOnly || !hasChanges && !isMoreComplete && !isOurTurn && !r.AbsorbsAll {
		return false, nil
	}
	err = r.merge(other)
	return err == nil, err
}

func (r *round) beforeMove(other *line) error {
	if r.expectConflicts(other); r.BeforeMove == nil {
		return nil
	}
	return r.BeforeMove()
}
