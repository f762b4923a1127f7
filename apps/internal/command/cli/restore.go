package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"strings"

	"github.com/trustedfs/trustedfs/apps/internal/command/backup"
	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/files/transfer"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

type restoreCommand struct {
	storeAndServer
	checkpointChoice
	Path *string `placeholder:"PATH" help:"Restore only this file or tree, and leave the rest of the volume unchanged."`
	To   string  `placeholder:"PATH" help:"With --path, restore to this path instead of the original one."`
}

func (*restoreCommand) Help() string {
	return `Without --path, the whole volume goes back to the checkpoint, and all later changes and all snapshots are given up. The store is replaced only after the whole checkpoint has been verified. With --recovery-file, the store need not exist. An interrupted restore continues where it stopped.

With --path, the command replaces files and merges trees as 'tfs put' does. The volume may then be mounted.`
}

// Validate is called by the parser.
func (c *restoreCommand) Validate() error {
	switch {
	case c.check() != nil:
		return c.check()
	case c.Path != nil: // an unset variable must not mean the whole volume
		return checkGiven(*c.Path)
	case c.To != "":
		return errors.New("--to needs --path")
	}
	return nil
}

func (c *restoreCommand) Run(g *globals) error {
	remote, err := c.remote(g, c.store, c.Target, backup.Reads)
	if err != nil {
		return err
	}
	if c.Path == nil {
		return c.restoreAll(g, remote)
	}
	return g.open(c.store, sealedproto.ModeWrite, func(s *session) error {
		return s.withBackup(remote, func(client *backup.Client) error { return c.restorePath(g, s, client) })
	})
}

func (c *restoreCommand) restorePath(g *globals, s *session, from *backup.Client) error {
	checkpoint, err := from.Choose(c.number())
	if err != nil {
		return err
	}
	source, target := absolute(*c.Path), absolute(cmp.Or(c.To, *c.Path))
	return from.Browse(&checkpoint, func(past *system.Volume) error {
		if _, err := past.Root.Lstat(source); err != nil {
			return fmt.Errorf("checkpoint %d: %w", checkpoint.Number, err)
		}
		if err := s.Root.MkdirAll(path.Dir(strings.TrimRight(target, "/")), 0o755); err != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "Restoring %s from %v.\n", text.Quote(source), reportOf(&checkpoint))
		place := s.resolved + "\x00" + target
		if _, err := lockPath(s.options.State, "the path that is to be restored", place, true); err != nil {
			return err
		}
		mark := bookmarkOf(s.options.State, place, "bookmark", checkpoint.State.String(), source)
		resume := &transfer.Resumption{Name: target, Save: func(at transfer.Bookmark) error {
			if err := s.Root.Sync(); err != nil {
				return err
			}
			return mark.write(at)
		}}
		var isThere bool
		if resume.Bookmark, isThere = mark.read(); !isThere { // another checkpoint's would not describe the partial files for long
			if err := mark.remove(); err != nil {
				return err
			}
		}
		err := observe(newProgress("restoring", nil), g.JSON, false, func(observer transfer.Observer) (transfer.Result, error) {
			return transfer.Between(past.Root, s.Root, source, target, transfer.Options{Observer: observer, Resume: resume, Release: s.mounts().Release})
		})
		if exit.Of(err) == exit.Done || exit.Of(err) == exit.Integrity {
			return cmp.Or(err, mark.remove())
		}
		return err
	})
}
