package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/apps/internal/command/credential"
	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// grantArguments are the arguments of 'tfs share grant' and 'tfs share revoke'.
type grantArguments struct {
	store
	Path    string `arg:"" help:"A file, or a directory with everything in it."`
	Pubfile string `arg:"" help:"A file with one public key, or with a list of keys such as authorized_keys."`
}

// A keyList holds the usable keys of a file. It reports each key that it skips.
type keyList struct {
	file string
	keys []credential.ListedKey
	// failures counts the skipped keys that keep the command from doing all that was asked.
	skipped, failures int
}

// readKeyList fails if no key is usable. A key that must not get a grant is still usable for revoking.
func readKeyList(file string, revokes bool) (*keyList, error) {
	listed, err := credential.KeyList(file)
	if err != nil {
		return nil, err
	}
	l := &keyList{file: file}
	for _, key := range listed {
		switch {
		case key.Problem == "" || revokes && key.Key != nil:
			l.keys = append(l.keys, key)
		case revokes && key.IsOtherType:
			l.skip(key, "no member can have such a key; if its holder has an Ed25519 key that is not in this list, revoke that too", false)
		default:
			// A recipient of age may have been derived from a member's key.
			l.skip(key, key.Problem, key.Key == nil && !key.IsOtherType && (revokes || key.Type != credential.AgeRecipient))
		}
	}
	switch {
	case len(l.keys) == 0:
		return nil, exit.UsageError(file + " holds no usable public key; 'ssh-keygen -t ed25519' writes one to a .pub file")
	case len(l.keys) > shareproto.MaxKeysPerCall:
		return nil, exit.UsageError(fmt.Sprintf("%s holds more than %d public keys; split the file", file, shareproto.MaxKeysPerCall))
	}
	return l, nil
}

func (l *keyList) skip(key credential.ListedKey, why string, isFailure bool) {
	format := "warning: %s: skipped: %s"
	if l.skipped++; isFailure {
		format, l.failures = "%s: skipped: %s", l.failures+1
	}
	_ = exit.Report(program, fmt.Errorf(format, key.In(l.file), why))
}

// filter skips the keys for which judge gives a reason.
func (l *keyList) filter(judge func(shareproto.Fingerprint) (why string, isFailure bool)) {
	l.keys = slices.DeleteFunc(l.keys, func(key credential.ListedKey) bool {
		why, isFailure := judge(key.Key.Fingerprint())
		if why != "" {
			l.skip(key, why, isFailure)
		}
		return why != ""
	})
}

func (l *keyList) publicKeys() (keys []shareproto.PublicKey) {
	for _, key := range l.keys {
		keys = append(keys, *key.Key)
	}
	return keys
}

func (c grantArguments) read(revokes bool) (*keyList, error) {
	if c.Path == "" { // an unset variable must not mean the whole share
		return nil, exit.UsageError("a PATH is needed; the top of the share is /")
	}
	list, err := readKeyList(c.Pubfile, revokes)
	if err != nil {
		return nil, fmt.Errorf("<pubfile>: %w", err)
	}
	return list, nil
}

type grantCommand struct {
	grantArguments
	Read  bool `xor:"right" required:"" help:"Let the keys' holders read. Any right that they had to write at this path ends."`
	Write bool `xor:"right" required:"" help:"Let the keys' holders read and write. In a directory, they can also create, move and remove files."`
}

func (*grantCommand) Help() string {
	return `The command names and skips keys that a share cannot use, and the other keys get the grant. The exit code is 1 if a line of the file could not be read at all.`
}

func (c *grantCommand) Run(g *globals) error {
	list, err := c.read(false)
	if err != nil {
		return err
	}
	err = g.open(c.store, sealedproto.ModeWrite, func(s *session) error {
		var status shareproto.Status
		if err := s.AskShare(shareproto.OpStatus, nil, &status); err != nil {
			return err
		}
		if len(list.keys) > 1 { // the owner's key alone is a mistake, which the share refuses
			list.filter(func(key shareproto.Fingerprint) (string, bool) {
				if key == status.Owner {
					return "the owner always has every right", false
				}
				return "", false
			})
		}
		return s.AskShare(shareproto.OpGrant, &shareproto.Change{Path: absolute(c.Path), Keys: list.publicKeys(), Write: c.Write}, nil)
	})
	if err == nil && list.failures > 0 {
		return fmt.Errorf("keys granted: %d; entries that could not be read: %d. Correct those entries, and run the command again", len(list.keys), list.failures)
	}
	return err
}

type revokeCommand struct {
	grantArguments
	Discard bool `help:"Ignore the revoked members' areas of the store, even if those areas are damaged. The members' changes are lost, unless another member has built on them. The path must be /."`
}

func (*revokeCommand) Help() string {
	return `The command ends the members' grants at the path and below it. The old ciphertext stays in the store until 'tfs share refresh' removes it.

The command names and skips keys that cannot be revoked, and revokes the others. The exit code is 1 if a skipped entry may belong to a member who keeps access.`
}

func (c *revokeCommand) Run(g *globals) error {
	list, err := c.read(true)
	if err != nil {
		return err
	}
	if c.Discard {
		if g.share.Ignored = list.publicKeys(); absolute(c.Path) != "/" {
			return exit.UsageError("--discard concerns all that they have written, so the PATH must be /")
		}
	}
	err = g.open(c.store, sealedproto.ModeWrite, func(s *session) error { return revoke(s, absolute(c.Path), list) })
	switch {
	case err == nil && list.failures > 0:
		return fmt.Errorf("the revocation is incomplete. Keys revoked: %d; skipped entries that may still have access: %d.\n"+
			"  'tfs share status STORE' lists who has access", len(list.keys), list.failures)
	case !c.Discard && (errors.Is(err, ipc.ErrIntegrity) || errors.Is(err, ipc.ErrFreshness) || errors.Is(err, ipc.ErrFormat)):
		return fmt.Errorf("%w\n  If the member whom you are revoking has caused this failure, run 'tfs share revoke STORE / PUBFILE --discard'", g.withRemedies(err))
	}
	return err
}

// revoke leaves out the keys for which the share would refuse the whole list. The share checks the others again.
func revoke(s *session, inShare string, list *keyList) error {
	shown, err := describeShare(s)
	if err != nil {
		return err
	}
	if shown.Identity == shown.Owner { // anybody else is refused, and does not see all grants
		list.filter(revocableAt(inShare, &shown))
	}
	if len(list.keys) == 0 {
		return errors.New("nobody was revoked; 'tfs share status STORE' lists the grants")
	}
	if err := s.AskShare(shareproto.OpRevoke, &shareproto.Change{Path: inShare, Keys: list.publicKeys()}, nil); err != nil || list.skipped == 0 {
		return err
	}
	return showRemainingGrants(s, inShare)
}

// showRemainingGrants lets the owner judge whether a skipped key was meant for one of the remaining members.
func showRemainingGrants(s *session, inShare string) error {
	const maxShown = 20
	shown, err := describeShare(s)
	staying := slices.DeleteFunc(shown.Grants, func(g shownGrant) bool { return !isAtOrBelow(g.Path, inShare) && !isAtOrBelow(inShare, g.Path) })
	for _, grant := range staying[:min(len(staying), maxShown)] {
		fmt.Fprintf(os.Stderr, "tfs: %v can still %s %s\n", grant.Member, grant.Right, text.Quote(grant.Path))
	}
	if len(staying) > maxShown {
		fmt.Fprintf(os.Stderr, "tfs: and %s there; 'tfs share status STORE' lists all grants\n", text.Count(len(staying)-maxShown, "more grant"))
	}
	return err
}

func isAtOrBelow(name, directory string) bool {
	name, directory = path.Clean(name), path.Clean(directory)
	return name == directory || strings.HasPrefix(name, strings.TrimSuffix(directory, "/")+"/")
}

func revocableAt(inShare string, share *shownShare) func(shareproto.Fingerprint) (why string, keepsAccess bool) {
	hasGrant, above := map[shareproto.Fingerprint]bool{}, map[shareproto.Fingerprint]string{}
	for _, grant := range share.Grants {
		if isAtOrBelow(grant.Path, inShare) {
			hasGrant[grant.Member] = true
		} else if isAtOrBelow(inShare, grant.Path) {
			above[grant.Member] = cmp.Or(above[grant.Member], grant.Path)
		}
	}
	return func(key shareproto.Fingerprint) (string, bool) {
		switch {
		case key == share.Owner:
			return "the owner always has every right", true
		case above[key] != "":
			return fmt.Sprintf("%v: their grant at %q covers that path; revoke it there", key, above[key]), true
		case !hasGrant[key]:
			return fmt.Sprintf("%v: they have no grant at that path or below", key), false
		}
		return "", false
	}
}
