package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"strings"

	"github.com/trustedfs/trustedfs/apps/internal/backup"
	"github.com/trustedfs/trustedfs/apps/internal/text"
	"github.com/trustedfs/trustedfs/apps/internal/transfer"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

type restoreCommand struct {
	storeAndServer
	Checkpoint *uint32 `placeholder:"N" help:"From 'tfs backup list'. By default, the newest."`
	Path       *string `placeholder:"PATH" help:"Bring only this file or tree into the volume as it is now."`
	To         string  `placeholder:"PATH" help:"With --path, put it here instead."`
}

func (*restoreCommand) Help() string {
	return `Without --path, the whole volume goes back to the checkpoint, and all later changes and all snapshots are given up. STORE is replaced only once all is verified. With --recovery-file it need not exist.

With --path, files are replaced and trees merged as by 'tfs put'. The volume may be mounted.`
}

// Validate is called by the parser.
func (c *restoreCommand) Validate() error {
	switch {
	case c.Checkpoint != nil && *c.Checkpoint == 0:
		return errors.New("checkpoints count from 1")
	case c.Path != nil: // an unset variable must not mean the whole volume
		return checkGiven(*c.Path)
	case c.To != "":
		return errors.New("--to needs --path")
	}
	return nil
}

func (c *restoreCommand) choose(client *backup.Client) (backupproto.Checkpoint, error) {
	if c.Checkpoint == nil {
		return client.Choose(0)
	}
	return client.Choose(backupproto.Number(*c.Checkpoint))
}

func (c *restoreCommand) Run(g *globals) error {
	remote, err := c.remote(g, c.URL)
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
	checkpoint, err := c.choose(from)
	if err != nil {
		return err
	}
	source, target := absolute(*c.Path), absolute(cmp.Or(c.To, *c.Path))
	return from.Browse(&checkpoint, func(past *client.Dir) error {
		if _, err := past.Lstat(source); err != nil {
			return fmt.Errorf("checkpoint %d: %w", checkpoint.Number, err)
		}
		if err := s.Root.MkdirAll(path.Dir(strings.TrimRight(target, "/")), 0o755); err != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "Restoring %s from %v.\n", text.Quote(source), reportOf(&checkpoint))
		return observe(newProgress("restoring", nil), g.JSON, false, func(observer transfer.Observer) (transfer.Result, error) {
			return transfer.Between(past, s.Root, source, target, transfer.Options{Observer: observer})
		})
	})
}
