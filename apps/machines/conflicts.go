package machines

import (
	"slices"

	"github.com/trustedfs/trustedfs/apps/internal/files/versions"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// This file finds the conflicts that another machine's merge has left, so that the user hears of those too. A failure
// to look for them stops nothing.

// priorState is what is known of an earlier state of the volume.
type priorState struct {
	newCopies []string // the conflict copies that only the later state has
	snapshots map[string]bool
}

func snapshotsOf(root *client.Dir) *priorState {
	before := &priorState{snapshots: map[string]bool{}}
	snapshots, _ := versions.Snapshots(root)
	for _, s := range snapshots {
		before.snapshots[s.Name] = true
	}
	return before
}

// expectConflicts must be called before the volume follows or merges the other line.
func (r *round) expectConflicts(other *line) {
	hasMerge := slices.ContainsFunc(other.since(r.own), func(w fsproto.Writer) bool { return w.IsMerge() && !r.own.covers(w.Last) })
	if r.expected[other] != nil || !hasMerge && len(r.own.changesMissingFrom(other)) == 0 {
		return
	}
	if r.expected[other] = snapshotsOf(r.Root); hasMerge {
		_ = withState(r.Root, other.end, func(theirs *client.Dir) (err error) {
			r.expected[other].newCopies, err = versions.NewConflictCopies(versions.Of(r.Root), versions.Of(theirs))
			return err
		})
	}
}

// noteEarlierConflicts is for a volume that was opened at another machine's merge. It looks back to this machine's last commit.
func (v *Volume) noteEarlierConflicts(report *Report) {
	own, err := lineOf(v.Root)
	if err != nil {
		return
	}
	hasMerge := false
	for _, w := range slices.Backward(own.writers) {
		if w.Machine() != v.Machine {
			hasMerge = hasMerge || w.IsMerge()
			continue
		}
		if hasMerge {
			_ = withState(v.Root, w.Last, func(earlier *client.Dir) (err error) {
				before := snapshotsOf(earlier)
				before.newCopies, err = versions.NewConflictCopies(versions.Of(earlier), versions.Of(v.Root))
				v.noteConflicts(report, before)
				return err
			})
		}
		return
	}
}

func (v *Volume) noteConflicts(report *Report, before *priorState) {
	if before == nil {
		return
	}
	note := func(copied string, isSnapshot bool) {
		original, machine, isCopy := versions.CutConflictSuffix(copied)
		if isCopy && !slices.ContainsFunc(report.Conflicts, func(c Conflict) bool { return c.Copy == copied }) {
			report.Conflicts = append(report.Conflicts, Conflict{original, copied, machine, isSnapshot})
		}
	}
	for _, path := range before.newCopies {
		if _, err := v.Root.Lstat(path); err == nil {
			note(path, false)
		}
	}
	snapshots, _ := versions.Snapshots(v.Root)
	for _, s := range snapshots {
		if !before.snapshots[s.Name] {
			note(s.Name, true)
		}
	}
}
