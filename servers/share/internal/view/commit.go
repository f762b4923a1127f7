package view

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/objects"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/internal/identity"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

func (s *Share) isDirty() bool {
	return s.broken != nil || slices.ContainsFunc(s.zones, func(z *zone) bool { return z.holder.dirty })
}

// commit merges what others have committed, runs prepare unless it is nil, and replaces this member's head.
func (s *Share) commit(prepare func() error) error {
	if s.broken != nil {
		return s.broken
	}
	lock, err := s.Memory.LockCommits(s.id)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := s.refresh(); err != nil || prepare == nil && !s.isDirty() {
		return err
	}
	if prepare == nil { // so a mount never risks its changes on an edit of the policy
		if err := s.save(s.policy); err != nil {
			return err
		}
		return s.checkPolicyStands()
	}
	if err := s.skipLostPolicy(); err != nil {
		return err
	}
	if err := s.change(prepare); err != nil || !s.isRenewalDue {
		return err
	}
	return s.renewOldKeys()
}

func (s *Share) change(prepare func() error) (err error) {
	policy := s.policy
	if err = prepare(); err == nil {
		err = s.save(policy)
	}
	if err != nil && s.policy != policy { // the nodes now follow a policy that nobody else has
		s.broken = fmt.Errorf("changing the grants: %w", err)
	}
	return err
}

// nextSequence returns a sequence above all that anybody claims to have seen of this member. Otherwise others would
// take the commit for an old one.
func (s *Share) nextSequence() uint64 {
	last := s.heads[s.slot].Sequence
	for _, head := range s.heads {
		last = max(last, head.Seen.Of(s.slot))
	}
	for _, z := range s.zones {
		last = max(last, z.holder.Summary.Of(s.slot))
	}
	return last + 1
}

// save stores this member's state, and the policy too if it differs from storedPolicy. The head comes last, so a crash
// leaves the old state whole.
func (s *Share) save(storedPolicy *records.Policy) (err error) {
	if s.heads[s.slot] == nil {
		return errNotWritable
	}
	c := &committer{Share: s, dot: records.Dot{Writer: s.slot, Sequence: s.nextSequence()}, entries: map[*node]records.Entry{}}
	head := s.heads[s.slot].Successor(c.dot.Sequence)
	head.Signer, head.Time, head.Seen = identity.Public(s.Key), time.Now().UnixNano(), nil
	for _, slot := range slices.Sorted(maps.Keys(s.heads)) {
		if slot != s.slot && s.heads[slot].Sequence > 0 {
			head.Seen = append(head.Seen, records.Dot{Writer: slot, Sequence: s.heads[slot].Sequence})
		}
	}
	if err = s.storePages(); err == nil {
		head.Roots, err = c.roots(head.Roots)
	}
	if err == nil && s.policy != storedPolicy {
		head.Policy, err = s.putPolicy()
	}
	if err != nil {
		return err
	}
	signed := head.Sign(s.id, s.Key)
	if len(signed) > objects.WindowSize {
		return volume.Limit(syscall.ENOSPC, "the share has too many granted paths with too many writers")
	}
	if err := s.packs.Flush(); err != nil {
		return err
	}
	if err := s.Storage.Write(headName(s.policy.Area(s.slot)), signed); err != nil {
		s.unconfirmed = &unconfirmedCommit{head.Mark, c.written}
		return err
	}
	s.heads[s.slot], s.isRemembered, s.unconfirmed, s.isInDoubt = head, false, nil, !s.isOwner()
	for n, e := range c.entries {
		n.Entry, n.base, n.removed, n.pending, n.displaced, n.dirty, n.unsaved = e, nil, nil, false, false, false, false
	}
	for _, z := range c.written {
		z.committed = c.dot.Sequence
	}
	if !s.mayLinkStoredFile() {
		s.endWriting()
	}
	return nil
}

// A committer leaves the nodes as they are until the commit has succeeded: another command may use its sequence.
type committer struct {
	*Share
	dot     records.Dot
	entries map[*node]records.Entry
	written []*zone
}

func (c *committer) roots(before []records.Root) (roots []records.Root, err error) {
	byZone := map[records.ZoneID]records.Root{}
	for _, root := range before {
		byZone[root.Zone] = root
	}
	for _, z := range c.zones {
		if z.holder.dirty {
			if err := c.relist(z); err != nil {
				return nil, err
			}
			z.holder.pending = true
			state, err := c.encode(z, z.holder)
			if z.holder.pending = false; err != nil {
				return nil, err
			}
			byZone[z.ID], c.written = records.NewRoot(c.id, &z.Zone, &z.ZoneKeys, c.dot, &state), append(c.written, z)
		}
		if root, isWritten := byZone[z.ID]; isWritten && z.Signer != nil {
			roots = append(roots, root)
		}
	}
	return roots, nil
}

func (c *committer) encode(z *zone, n *node) (e records.Entry, err error) {
	if !n.pending && !n.displaced && !n.dirty && !n.unsaved {
		return n.Entry, nil
	}
	if n.pending && !n.IsDirectory() {
		if err := c.renewKey(n, z); err != nil {
			return e, err
		}
	}
	own := records.Vector{c.dot}
	if e = n.Entry; n.pending || n.displaced {
		e.Made = own
	}
	if !n.IsDirectory() {
		e.Summary = e.Made
	} else if e.Summary = e.Summary.Join(own); n.children != nil {
		err = c.encodeChildren(z, n, &e)
	}
	c.entries[n] = e
	return e, err
}

// encodeChildren stores a listing under a new key each time. One key for all of a directory's versions would give a
// later reader the keys of the files that were moved out.
func (c *committer) encodeChildren(z *zone, n *node, e *records.Entry) (err error) {
	listing := make(records.Listing, 0, len(n.children))
	for _, child := range n.sortedChildren() {
		entry, err := c.encode(z, child)
		if err != nil {
			return err
		}
		listing, e.Summary = append(listing, entry), e.Summary.Join(entry.Summary)
	}
	encoded := ipc.Marshal(&listing)
	if len(encoded) > records.MaxListing {
		return fmt.Errorf("%q: %w", cmp.Or(n.path(), "/"), errDirectoryFull)
	}
	e.Content = c.newContent()
	e.Root, err = c.packs.Put(e.Key.Cipher(), encoded)
	return err
}

func (s *Share) newContent() records.Content {
	return records.Content{Key: cover.NewKey(), Epoch: s.policy.Epoch}
}
