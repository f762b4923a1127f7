package cli

import (
	"bufio"
	"fmt"
	"os"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

type diffCommand struct {
	store
	From snapshotName `arg:"" name:"name" help:"The earlier snapshot."`
	To   snapshotName `arg:"" optional:"" name:"later" help:"The later snapshot. The default is the volume's present state."`
}

func (*diffCommand) Help() string {
	return `Each line begins with + for added, - for removed, M for modified or R for renamed. A directory's path ends in a slash.`
}

type changeReport struct {
	Change string `json:"change"`
	exactPath
	From        *exactPath `json:"from,omitempty"`
	IsDirectory bool       `json:"directory"`
}

func (c *diffCommand) Run(g *globals) error {
	return g.open(c.store, sealedproto.ModeRead, func(s *session) error {
		changes, err := s.diffWithRetries(string(c.From), string(c.To))
		if err != nil {
			return err
		}
		if !g.JSON {
			return printChanges(changes)
		}
		reports := []changeReport{}
		for _, change := range changes {
			reports = append(reports, changeReport{Change: change.Kind, exactPath: pathOf(change.Path), IsDirectory: change.IsDirectory})
			if change.From != "" {
				reports[len(reports)-1].From = new(pathOf(change.From))
			}
		}
		return text.WriteJSON(os.Stdout, reports)
	})
}

// diffWithRetries repeats a diff that has failed while the volume was changing, because a file may just have been
// removed.
func (s *session) diffWithRetries(from, to string) (changes []system.Change, err error) {
	const attempts = 5
	for range attempts {
		before := s.changeCount()
		if changes, err = s.Diff(from, to); err == nil || to != "" || s.changeCount() == before {
			return changes, err
		}
	}
	return nil, fmt.Errorf("the volume keeps changing (%v); take a snapshot, and compare with the snapshot", err) //nolint:errorlint // it is no damage
}

func (s *session) changeCount() uint64 {
	var table fsproto.Inodes
	_ = s.Root.Capability().Call(fsproto.OpInodes, &fsproto.Cursor{File: 1 << 32}, &table) // the caller meets a failure itself
	return table.Changes
}

func printChanges(changes []system.Change) error {
	out, quote := bufio.NewWriter(os.Stdout), text.ForOutput(text.Quote)
	for _, c := range changes {
		show := func(path string) string {
			if c.IsDirectory && path != "/" {
				path += "/"
			}
			return quote(path)
		}
		if mark := map[string]string{"added": "+", "removed": "-", "modified": "M"}[c.Kind]; mark != "" {
			fmt.Fprintln(out, mark, show(c.Path))
		} else {
			fmt.Fprintln(out, "R", show(c.From), "->", show(c.Path))
		}
	}
	return out.Flush()
}
