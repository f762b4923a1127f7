package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"text/tabwriter"
	"time"

	"github.com/alecthomas/kong"

	"github.com/trustedfs/trustedfs/apps/internal/command/credential"
	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// member holds the flags that say who opens a share.
type member struct {
	Identity string        `placeholder:"KEYFILE" help:"Open a share with this private key, from 'ssh-keygen -t ed25519'. If the key has a passphrase, tfs asks for it or reads it from --passfile."`
	Owner    string        `placeholder:"PUBFILE" help:"Require the share's owner to have this public key. Without this flag, tfs trusts the owner that it finds when it first opens the share."`
	Poll     time.Duration `placeholder:"TIME" default:"2s" help:"In a mount or a program on a share, commit changes and look for other members' changes this often (default ${default})."`
}

type shareCommand struct {
	member

	Init    shareInitCommand `cmd:"" help:"Create a share that your key owns."`
	Status  shareStatus      `cmd:"" help:"Show a share's owner, its expiry time and its grants."`
	Grant   grantCommand     `cmd:"" help:"Let somebody read or write a file or a tree."`
	Revoke  revokeCommand    `cmd:"" help:"Take somebody's grants away, and encrypt the files again."`
	Refresh refreshCommand   `cmd:"" help:"Sign a share again so that it does not expire, and free unused space."`
	Check   shareCheck       `cmd:"" help:"Verify everything that your key may read, and name each damaged path."`
	Adopt   shareAdopt       `cmd:"" help:"Accept a share as it is now, although it may be out of date."`

	Put   putCommand   `cmd:"" help:"Copy a file or tree into a share, like 'cp -aT'."`
	Get   getCommand   `cmd:"" help:"Copy a file or tree out of a share, like 'cp -aT'."`
	Cat   catCommand   `cmd:"" help:"Write files to standard output."`
	Ls    lsCommand    `cmd:"" help:"List the files that your key may read."`
	Stat  statCommand  `cmd:"" help:"Show the attributes of files."`
	Mkdir mkdirCommand `cmd:"" help:"Create directories."`
	Rm    rmCommand    `cmd:"" help:"Remove files or trees. If the owner removes a path, its grants end too."`
	Mv    mvCommand    `cmd:"" help:"Rename or move files. If the owner moves a path, its grants move too."`
	Mount shareMount   `cmd:"" help:"Mount a share, so that ordinary programs can use it."`
}

type shareMount struct{ mountCommand }

func (*shareMount) Help() string {
	return `The command returns once the mount is ready. The mount commits your changes, and shows those of other members, as often as --poll says. 'tfs unmount' saves all changes and ends the mount.`
}

// AfterApply is called by the parser.
func (c *shareCommand) AfterApply(g *globals, parsed *kong.Context) error {
	if c.Identity = cmp.Or(c.Identity, os.Getenv("TFS_IDENTITY")); c.Identity == "" {
		return errors.New("a share needs --identity KEYFILE, or TFS_IDENTITY")
	}
	g.member, g.share = &c.member, system.Share{CarriesGrants: true}
	if parsed.Selected().Name == "mount" { // where editors save by renaming and removing
		g.share = system.Share{Poll: c.Poll}
	}
	return nil
}

// useShare completes the options of a command that was given an identity.
func (g *globals) useShare(s store, options *system.Options) error {
	if g.Placement != system.Split || g.Shim == shim.VM || g.RecoveryFile != "" {
		return exit.UsageError("a share has no --placement, --shim vm or --recovery-file")
	}
	if err := s.refuseInStore("the identity", g.member.Identity); err != nil {
		return err
	}
	options.Share, options.Shim = new(g.share), shim.Process
	if g.member.Owner != "" {
		owners, err := readKeyList(g.member.Owner, false)
		if err != nil || len(owners.keys) > 1 {
			return cmp.Or(err, error(exit.UsageError("--owner: the file holds several keys, and a share has only one owner")))
		}
		options.Share.Owner = *owners.keys[0].Key
	}
	keyFile, isLocked, err := credential.Identity(g.member.Identity)
	if options.Share.KeyFile = keyFile; err == nil && isLocked {
		options.Credential, err = g.credential(false, false)
	}
	return err
}

// termFlags are the flags with which the owner sets a share's maximum age and clock skew.
type termFlags struct {
	MaxAge *time.Duration `placeholder:"TIME" help:"Accept the owner's signature as fresh for this long. A new share has 168h."`
	Skew   *time.Duration `placeholder:"TIME" help:"Allow the members' clocks to differ by this much. A new share has 5m."`
}

// over returns others, with each term replaced whose flag was given.
func (t termFlags) over(others shareproto.Terms) (shareproto.Terms, error) {
	if t.MaxAge != nil && *t.MaxAge <= 0 || t.Skew != nil && *t.Skew < 0 {
		return others, exit.UsageError("--max-age must be more than zero, and --skew must not be less than zero")
	}
	return shareproto.Terms{MaxAge: *cmp.Or(t.MaxAge, &others.MaxAge), Skew: *cmp.Or(t.Skew, &others.Skew)}, nil
}

type shareInitCommand struct {
	store
	termFlags
}

func (c *shareInitCommand) Run(g *globals) (err error) {
	if g.share.Terms, err = c.over(system.DefaultTerms); err != nil {
		return err
	}
	options, err := g.optionsOfNew(c.store)
	if err == nil && !shim.IsBucket(c.Store) {
		err = os.MkdirAll(c.Store, 0o777) //nolint:gosec // other users are to come in, as far as the umask allows
	}
	if err == nil {
		err = g.replaceMark.set()
	}
	if err != nil {
		return err
	}
	err = withVolume(options, func(s *session) error { return showShare(s, g.JSON) })
	// A share that turns up where this command has written nothing is not its own.
	if errors.Is(err, fs.ErrExist) || isEmptyDirectory(c.Store) {
		g.replaceMark.clear()
	}
	return err
}

type shareAdopt struct{ store }

func (*shareAdopt) Help() string {
	return `If the owner adopts an older state, members who were revoked after that state get their grants back, so check 'tfs share status'. To accept a different share at this location, add --owner.`
}

func (c *shareAdopt) Run(g *globals) error {
	options, err := g.optionsOfExisting(c.store, sealedproto.ModeAdopt)
	if err != nil {
		return err
	}
	if err := withVolume(options, func(s *session) error {
		fmt.Fprintln(os.Stderr, "tfs: the share is accepted as it is; its freshness is unproven")
		return showShare(s, g.JSON)
	}); err != nil {
		return err
	}
	// Adopting changes only this machine's memory and this member's head.
	options.Mode = sealedproto.ModeRead
	if err := withVolume(options, func(*session) error { return nil }); errors.Is(err, ipc.ErrFreshness) {
		_ = exit.Report(program, fmt.Errorf("warning: the share was adopted, but other commands still refuse it: %w", err)) // the adoption itself is done
	}
	return nil
}

type shareStatus struct{ store }

func (c *shareStatus) Run(g *globals) error {
	return g.open(c.store, sealedproto.ModeRead, func(s *session) error { return showShare(s, g.JSON) })
}

type shownGrant struct {
	exactPath
	Member shareproto.Fingerprint `json:"member"`
	Right  string                 `json:"right"`
}

type shownShare struct {
	Share    string                 `json:"share"`
	Owner    shareproto.Fingerprint `json:"owner"`
	Identity shareproto.Fingerprint `json:"identity"`
	Signed   time.Time              `json:"signed"`
	Expires  time.Time              `json:"expires"`
	Skew     float64                `json:"skew_seconds"`
	Grants   []shownGrant           `json:"grants"`

	skew time.Duration
}

func describeShare(s *session) (shownShare, error) {
	var status shareproto.Status
	info, err := s.Info()
	if err := cmp.Or(err, s.AskShare(shareproto.OpStatus, nil, &status)); err != nil {
		return shownShare{}, err
	}
	signed := time.Unix(0, status.Signed).UTC().Truncate(time.Second)
	shown := shownShare{info.ID, status.Owner, status.Caller, signed, signed.Add(status.MaxAge), status.Skew.Seconds(), []shownGrant{}, status.Skew}
	for page := (shareproto.Grants{{}}); len(page) > 0; {
		if err := s.AskShare(shareproto.OpGrants, new(shareproto.Count(len(shown.Grants))), &page); err != nil {
			return shown, err
		}
		for _, grant := range page {
			shown.Grants = append(shown.Grants, shownGrant{pathOf(grant.Path), grant.Member, map[bool]string{false: "read", true: "write"}[grant.Write]})
		}
	}
	return shown, nil
}

func showShare(s *session, asJSON bool) error {
	shown, err := describeShare(s)
	if err != nil {
		return err
	}
	if asJSON {
		return text.WriteJSON(os.Stdout, shown)
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "share\t%s\nowner\t%v\nidentity\t%v\nexpires\t%s, give or take %v\n", shown.Share, shown.Owner, shown.Identity, shown.Expires.Format(time.RFC3339), shown.skew)
	for _, grant := range shown.Grants {
		fmt.Fprintf(table, "%s\t%v %s\n", grant.Right, grant.Member, text.Quote(grant.Path))
	}
	return table.Flush()
}
