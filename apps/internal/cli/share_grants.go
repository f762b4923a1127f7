package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/credential"
	"github.com/trustedfs/trustedfs/apps/internal/exit"
	"github.com/trustedfs/trustedfs/apps/internal/text"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// grantees is the arguments of a change of rights.
type grantees struct {
	store
	Path    string `arg:"" help:"The file, or the directory with all that is in it."`
	Pubfile string `arg:"" help:"A public key, or several, one on each line."`
}

func (c grantees) change() (change shareproto.Change, err error) {
	if c.Path == "" { // an unset variable must not mean the whole share
		return change, exit.UsageError("a PATH is needed; the top of the share is /")
	}
	change.Path = absolute(c.Path)
	if change.Keys, err = credential.PublicKeys(c.Pubfile); err != nil {
		return change, fmt.Errorf("<pubfile>: %w", err)
	}
	return change, nil
}

type grantCommand struct {
	grantees
	Read  bool `xor:"right" required:"" help:"Let them read. If they could write there, that ends."`
	Write bool `xor:"right" required:"" help:"Let them read and write, and in a directory make, move and remove files."`
}

func (c *grantCommand) Run(g *globals) error {
	change, err := c.change()
	if change.Write = c.Write; err != nil {
		return err
	}
	return g.open(c.store, sealedproto.ModeWrite, func(s *session) error { return s.AskShare(shareproto.OpGrant, &change, nil) })
}

type revokeCommand struct {
	grantees
	Discard bool `help:"Do not read their area, and so lose what they have written there and nobody has built on. This works even if they have spoilt it."`
}

func (*revokeCommand) Help() string {
	return `Ends their grants at PATH and below. The old ciphertext stays until 'tfs share refresh' removes it.`
}

func (c *revokeCommand) Run(g *globals) error {
	change, err := c.change()
	if err != nil {
		return err
	}
	if c.Discard {
		if g.share.Ignored = change.Keys; change.Path != "/" {
			return exit.UsageError("--discard concerns all that they have written, so the PATH must be /")
		}
	}
	err = g.open(c.store, sealedproto.ModeWrite, func(s *session) error { return s.AskShare(shareproto.OpRevoke, &change, nil) })
	if !c.Discard && (errors.Is(err, ipc.ErrIntegrity) || errors.Is(err, ipc.ErrFreshness) || errors.Is(err, ipc.ErrFormat)) {
		return fmt.Errorf("%w\n  If that is the doing of whom you revoke, run 'tfs share revoke STORE / PUBFILE --discard'", g.withRemedies(err))
	}
	return err
}

type refreshCommand struct {
	store
	terms
	Daemon bool           `help:"Stay, and refresh again and again until SIGINT or SIGTERM."`
	Every  time.Duration  `placeholder:"TIME" help:"With --daemon, how often. By default four times in the maximum age, and at least hourly."`
	Grace  *time.Duration `placeholder:"TIME" help:"Remove what has been unused for this long, and not for the maximum age. Less can spoil what others are reading or writing just then."`
}

func (*refreshCommand) Help() string {
	return `The owner's signature also vouches for what all writers have committed so far. A writer can run this too, to remove what is unused in their own area.`
}

func (c *refreshCommand) Run(g *globals) error {
	asked, err := c.over(shareproto.Terms{Skew: -1})
	if err != nil {
		return err
	}
	if c.Grace != nil && *c.Grace < 0 || c.Every < 0 || c.Every > 0 && !c.Daemon {
		return exit.UsageError("--grace and --every must not be less than zero, and --every needs --daemon")
	}
	return g.open(c.store, sealedproto.ModeWrite, func(s *session) error {
		wait, err := c.refresh(s, asked, g.JSON)
		for ; c.Daemon && wait > 0; wait, err = c.refresh(s, shareproto.Terms{Skew: -1}, g.JSON) {
			if exit.Report(program, err) != 0 { // the storage may be away for a while
				wait = min(wait, time.Minute)
			}
			time.Sleep(wait)
		}
		return err
	})
}

// refresh returns how long to wait for the next time, or 0 if there will be none.
func (c *refreshCommand) refresh(s *session, asked shareproto.Terms, asJSON bool) (wait time.Duration, err error) {
	var status shareproto.Status
	var removed shareproto.Count
	if err = s.AskShare(shareproto.OpRefresh, &asked, nil); err == nil {
		err = s.AskShare(shareproto.OpCollect, (*shareproto.Grace)(cmp.Or(c.Grace, new(time.Duration(-1)))), &removed)
	}
	if gone := s.AskShare(shareproto.OpStatus, nil, &status); gone != nil || errors.Is(err, ipc.ErrDenied) {
		return 0, cmp.Or(err, gone)
	}
	switch {
	case err != nil:
	case asJSON:
		err = text.WriteJSON(os.Stdout, struct {
			Expires time.Time `json:"expires"`
			Removed uint64    `json:"removed_bytes"`
		}{time.Unix(0, status.Signed).Add(status.MaxAge).UTC().Truncate(time.Second), uint64(removed)})
	case status.Owner != status.Caller:
		fmt.Fprintln(os.Stderr, "tfs: only the owner's refresh keeps the share from expiring")
	}
	return cmp.Or(c.Every, max(min(status.MaxAge/4, time.Hour), 100*time.Millisecond)), err
}
