package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/files/versions"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

type snapshotDamage struct {
	Snapshot string `json:"snapshot"`
	exactPath
}

// listSnapshots returns no snapshots for a share, or for an fs server of an earlier release.
func (s *session) listSnapshots() (fsproto.Snapshots, error) {
	all, err := s.Snapshots()
	if errors.Is(err, syscall.ENOSYS) {
		return nil, nil
	}
	return all, err
}

// eachSnapshot calls use on each snapshot, newest first, until use returns false. A snapshot stays open during the
// following call too, so that use can compare neighbours.
func (s *session) eachSnapshot(use func(name string, root *client.Dir) (goesOn bool, err error)) error {
	all, err := s.listSnapshots()
	if errors.Is(err, client.ErrIntegrity) { // the check of the volume has named it
		return nil
	}
	var open []*client.Dir
	defer func() {
		for _, root := range open {
			_ = root.Close()
		}
	}()
	for i, goesOn := len(all)-1, true; i >= 0 && goesOn && err == nil; i-- {
		root, failure := s.OpenSnapshot(all[i].Name)
		if errors.Is(failure, fs.ErrNotExist) { // it was removed meanwhile
			continue
		}
		if failure != nil {
			return failure
		}
		if open = append(open, root); len(open) > 2 {
			_, open = open[0].Close(), open[1:]
		}
		goesOn, err = use(all[i].Name, root)
	}
	return err
}

// checkSnapshots verifies the snapshots. In each one it reads only the blocks that the next newer state does not share.
func (e *checkRun) checkSnapshots() {
	if e.tally.Worst != exit.Done {
		return
	}
	var verified *versions.State
	var known []versions.Damage
	if len(e.Damaged) == 0 {
		verified = versions.Of(e.session.Root)
	}
	e.tally.Add(e.session.eachSnapshot(func(name string, root *client.Dir) (_ bool, err error) {
		state := versions.Of(root)
		if known, err = state.Verify(verified, known); err != nil {
			return false, fmt.Errorf("the snapshot %s: %w", text.Quote(name), err)
		}
		for _, d := range known {
			e.DamagedInSnapshots = append(e.DamagedInSnapshots, snapshotDamage{name, pathOf(d.Path)})
		}
		verified, e.Snapshots = state, e.Snapshots+1
		return true, nil
	}))
}

func (r *checkReport) printSnapshots(asJSON bool) {
	var damaged []string
	for _, d := range r.DamagedInSnapshots {
		if damaged = append(damaged, d.Snapshot); !asJSON {
			fmt.Printf("%s in the snapshot %s: stored data was altered or is missing\n", text.ForOutput(text.Quote)(d.Path), text.Quote(d.Snapshot))
		}
	}
	if r.Snapshots > 0 {
		fmt.Fprintf(os.Stderr, "Checked %s: %d damaged.\n", text.Count(r.Snapshots, "snapshot"), len(slices.Compact(damaged)))
	}
	if len(damaged) > 0 {
		fmt.Fprintln(os.Stderr, "No repair changes a snapshot. The intact files of a damaged snapshot can still be read; 'tfs snapshot rm STORE NAME' removes the snapshot.")
	}
}

// takeFromSnapshots passes each damaged path to take, with the newest snapshot that has it intact.
func (s *session) takeFromSnapshots(found []damage, take func(from *repairSource, d damage)) error {
	pending := slices.Clone(found)
	if len(pending) == 0 {
		return nil
	}
	return s.eachSnapshot(func(name string, root *client.Dir) (_ bool, err error) {
		state := versions.Of(root)
		from := &repairSource{live: s.Root, past: root, source: "the snapshot " + text.Quote(name), renamed: map[string]string{}}
		pending = slices.DeleteFunc(pending, func(d damage) (isIntact bool) {
			if now, failure := s.Root.Lstat(d.Path); failure == nil && d.Part == partContent {
				if then, isFound := state.Find(client.AttrOf(now)); isFound {
					from.renamed[d.Path] = then
				}
			}
			then, failure := root.Lstat(from.pathInSource(d.Path))
			if failure != nil || err != nil || d.Part == partContent && !then.Mode().IsRegular() {
				return false
			}
			if isIntact, err = state.IsIntact(client.AttrOf(then).File); isIntact && d.Part == partXattrs {
				_, failure = root.Xattrs(d.Path)
			}
			if isIntact = isIntact && failure == nil; isIntact {
				take(from, d)
			}
			return isIntact
		})
		return len(pending) > 0, err
	})
}

// replaceFromSnapshots replaces the files with damaged content that the backup has not repaired and will not repair.
func (m *repairer) replaceFromSnapshots(s *session, found []damage, tally *exit.Tally) {
	tally.Add(s.takeFromSnapshots(slices.DeleteFunc(slices.Clone(found), func(d damage) bool {
		now, err := s.Root.Lstat(d.Path)
		if d.Part != partContent || err != nil || m.backup.has(client.AttrOf(now).File) {
			return true
		}
		return slices.ContainsFunc(m.repairs, func(r repair) bool { return r.Path == d.Path })
	}), func(from *repairSource, d damage) { from.replace(m, d.Path, tally) }))
}

// restoreMissingFromSnapshots runs after the repair, and restores the files and attributes that the repair has removed.
func (m *repairer) restoreMissingFromSnapshots(s *session, found []damage, tally *exit.Tally) {
	tally.Add(s.takeFromSnapshots(slices.DeleteFunc(slices.Clone(found), func(d damage) bool {
		now, err := s.Root.Lstat(d.Path)
		hasXattrs := err == nil && client.AttrOf(now).HasXattrs
		return !slices.Contains([]part{partInode, partTarget, partEntries, partXattrs}, d.Part) || d.Part == partXattrs && hasXattrs
	}), func(from *repairSource, d damage) { from.restoreRemoved(m, []damage{d}, tally) }))
}
