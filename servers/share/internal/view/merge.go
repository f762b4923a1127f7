package view

import (
	"bytes"
	"cmp"
	"fmt"
	"log"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

// A merge needs neither a common ancestor nor tombstones. Each entry says which commit has made it, and each state says
// which commits it has seen. So an entry that only one side has is new if the other side has not seen it. Otherwise the
// other side has removed or replaced it.

// A state is one writer's state of one zone.
type state struct {
	records.Dot
	records.Entry
}

// keysFor returns the keys of an epoch, or nil if what the writer has sealed under them no longer counts.
func (z *zone) keysFor(epoch records.Epoch, writer cover.Slot) *records.ReadKeys {
	if epoch == z.Epoch {
		return &records.ReadKeys{Key: z.Key, Verifier: z.Verifier}
	}
	if i := slices.IndexFunc(z.Earlier, func(k records.ReadKeys) bool { return k.Epoch == epoch && k.Writers.Has(writer) }); i >= 0 {
		return &z.Earlier[i]
	}
	return nil
}

// unmergedStates returns the states that neither the zone nor one of the others has seen.
func (s *Share) unmergedStates(z *zone) (states []state, err error) {
	for writer := range z.Writers.All() {
		head := s.heads[writer]
		if head == nil {
			continue
		}
		i := slices.IndexFunc(head.Roots, func(r records.Root) bool { return r.Zone == z.ID })
		if i < 0 || head.Roots[i].Sequence <= z.holder.Summary.Of(writer) {
			continue
		}
		if root, keys := &head.Roots[i], z.keysFor(head.Roots[i].Epoch, writer); keys != nil {
			entry, err := root.Open(s.id, writer, keys, s.policy)
			if err != nil && !s.Mode.ProvesFreshness() && head.Seen.Of(records.OwnerSlot) > s.owner().Sequence {
				log.Printf("the files of %s are left out, since they follow a policy that is lost", s.name(writer))
				continue
			}
			if err != nil {
				return nil, fmt.Errorf("the files of %s: %w", s.name(writer), err)
			}
			states = append(states, state{records.Dot{Writer: writer, Sequence: root.Sequence}, entry})
		}
	}
	for i := len(states) - 1; i >= 0; i-- { // drop the states that another has seen, since what only they refer to may be gone
		if at := states[i].Dot; slices.ContainsFunc(states, func(other state) bool { return other.Dot != at && other.Summary.Of(at.Writer) >= at.Sequence }) {
			states = slices.Delete(states, i, i+1)
		}
	}
	return states, nil
}

func (s *Share) mergeZone(z *zone) error {
	states, err := s.unmergedStates(z)
	if err == nil && z.hasLostWriter && z.hasMergedWhatWasDiscarded(states) {
		s.checkKept(z, states)
		s.forget(z)
		states, err = s.unmergedStates(z)
	}
	z.hasLostWriter = z.hasLostWriter && err != nil
	s.moves.noteStates(z, states)
	for i := 0; i < len(states) && err == nil; i++ {
		if err = s.mergeDirectory(z.holder, &states[i].Entry, sides{ours: z.holder.Summary, theirs: states[i].Summary}); err != nil {
			err = fmt.Errorf("the files of %s: %w", s.name(states[i].Writer), err)
		}
	}
	if err == nil && z.holder.children == nil {
		err = s.load(z.holder)
		s.notifyPath(z.Path)
	}
	if top := z.holder.children[""]; err == nil && z.Path == "" && (top == nil || !top.IsDirectory()) {
		return records.ErrMalformed
	}
	return err
}

// hasMergedWhatWasDiscarded reports whether the zone holds commits that were discarded with a revoked writer. It is
// false once this member has built on them.
func (z *zone) hasMergedWhatWasDiscarded(news []state) bool {
	var kept records.Vector
	for _, state := range news {
		kept = kept.Join(state.Summary)
	}
	return !z.holder.dirty && slices.ContainsFunc(z.holder.Summary, func(d records.Dot) bool {
		return !z.Writers.Has(d.Writer) && d.Sequence > kept.Of(d.Writer)
	})
}

// forget drops a zone's nodes, so that the zone is read from the start.
func (s *Share) forget(z *zone) {
	for _, n := range z.holder.sortedChildren() {
		for name := range n.children {
			s.notifyName(n, name)
		}
		s.supersede(n)
	}
	z.holder.Entry, z.holder.children, z.holder.unsaved = records.Entry{Mode: fsproto.KindDirectory}, nil, false
}

// sides holds the commits that each side of a merge has seen.
type sides struct {
	ours, theirs records.Vector
	// isBelowMove holds below a directory that one side has put in place, unseen by the other side. There, a commit in
	// common does not make two directories the same: that commit may have made both, in different places.
	isBelowMove bool
}

func (n *node) isUnseenBy(seen records.Vector) bool { return n.pending || !seen.Covers(n.Made) }

// precedes reports whether seen covers everything at and below n.
func (n *node) precedes(seen records.Vector) bool {
	return !n.dirty && !n.pending && seen.Covers(n.Summary)
}

// inherit makes e as new as the directory that has brought it to its place.
func inherit(e *records.Entry, made records.Vector) {
	e.Made, e.Summary = e.Made.Join(made), e.Summary.Join(made)
}

// mergeDirectory merges their directory e into n. After a failure it can be run again.
func (s *Share) mergeDirectory(n *node, e *records.Entry, seen sides) error {
	if seen.ours.Covers(e.Summary) {
		return nil
	}
	follows, isOther := n.precedes(seen.theirs), n.Created != e.Created && !n.isHolder() && !n.isUnseenBy(seen.theirs)
	if isOther {
		s.noteVanished(n, seen.theirs)
	}
	if follows && (n.children == nil || !n.unsaved && n.Root == e.Root) {
		s.replaceEntry(n, e)
		return nil
	}
	theirs, err := s.readListing(n, e)
	if err := cmp.Or(err, s.load(n)); err != nil {
		return err
	}
	if isOther { // even if it is not in use yet
		s.moves.markUnresolved(n)
	}
	if follows {
		seen.ours = nil
	} else if !n.isHolder() && (seen.isBelowMove || n.pending || !n.Made.Meets(e.Made)) {
		n.stampChildren(seen)
		for i := 0; i < len(theirs) && !seen.ours.Covers(e.Made); i++ {
			inherit(&theirs[i], e.Made)
		}
	}
	seen.isBelowMove = seen.isBelowMove || !n.isHolder() && (n.isUnseenBy(seen.theirs) || !seen.ours.Covers(e.Made))
	n.markUnsaved()
	if err := s.mergeChildren(n, theirs, seen); err != nil {
		return err
	}
	if follows {
		s.replaceEntry(n, e)
		return nil
	}
	if n.takeLaterAttributes(e); isOther && !seen.ours.Covers(e.Made) {
		n.Created = e.Created
	}
	n.Made, n.Summary, n.Epoch = n.Made.Join(e.Made), n.Summary.Join(e.Summary), max(n.Epoch, e.Epoch)
	if !n.isHolder() { // whose Summary says what is merged in full; a child may be from a merge that has failed halfway
		for _, child := range n.children {
			n.Summary = n.Summary.Join(child.Summary)
		}
	}
	s.notifyNode(n, false)
	return nil
}

// stampChildren keeps the old files of a directory that was moved here from looking removed.
func (n *node) stampChildren(seen sides) {
	if n.isUnseenBy(seen.theirs) {
		for _, child := range n.children {
			inherit(&child.Entry, n.Made)
			child.pending, child.base = child.pending || n.pending, nil
			n.dirty = n.dirty || child.pending
		}
	}
}

// replaceEntry replaces n's entry by e. Nothing in n may be newer than e.
func (s *Share) replaceEntry(n *node, e *records.Entry) {
	n.Entry, n.unsaved, n.displaced = *e, false, false
	s.notifyNode(n, false)
}

func (n *node) takeLaterAttributes(e *records.Entry) {
	if e.Changed.Time().After(n.Changed.Time()) {
		n.Mode, n.Xattrs, n.Accessed, n.Modified, n.Changed = e.Mode, e.Xattrs, e.Accessed, e.Modified, e.Changed
	}
}

func (s *Share) mergeChildren(n *node, theirs records.Listing, seen sides) error {
	var conflicts []conflict
	defer func() { // only now, so that no new name is taken for one that they have removed
		for _, c := range conflicts {
			s.displace(n, c.loser, c.winner.Summary)
			s.moves.conflicts = append(s.moves.conflicts, c)
		}
	}()
	for _, ours := range n.sortedChildren() {
		_, isTheirs := slices.BinarySearchFunc(theirs, ours.Name, func(e records.Entry, name string) int { return cmp.Compare(e.Name, name) })
		if !isTheirs {
			s.noteVanished(ours, seen.theirs)
			if err := s.prune(ours, seen.theirs); err != nil {
				return err
			}
		}
	}
	for i := range theirs {
		loser, err := s.mergeEntry(n, &theirs[i], seen)
		if err != nil {
			return err
		}
		if loser != nil {
			conflicts = append(conflicts, conflict{dentry{n, theirs[i].Name}, n.children[theirs[i].Name], loser, loser.Made, loser.Summary})
		}
	}
	return nil
}

// mergeEntry returns the version that is left without a name, if both are to be kept.
func (s *Share) mergeEntry(parent *node, e *records.Entry, seen sides) (loser *node, err error) {
	ours := parent.children[e.Name]
	switch {
	case ours == nil:
	case ours.IsDirectory() && e.IsDirectory():
		if !s.isReplacedBy(ours, e, seen) {
			return nil, s.mergeDirectory(ours, e, seen)
		}
		s.supersede(ours)
		s.attach(parent, e.Name, s.newNode(e))
		return nil, nil
	case ours.Mode.Kind() != e.Mode.Kind():
	case !ours.pending && slices.Equal(ours.Made, e.Made) && ours.IsSameVersion(e):
		if e.Epoch > ours.Epoch || seen.ours == nil { // it may have been encrypted again
			ours.Entry, ours.displaced = *e, false
		}
		return nil, nil
	case ours.Content == e.Content && ours.Size == e.Size && ours.Target == e.Target && len(ours.pages) == 0:
		if !ours.isUnseenBy(seen.theirs) && !seen.ours.Covers(e.Made) {
			s.replaceEntry(ours, e)
		} else if !seen.ours.Covers(e.Made) {
			ours.takeLaterAttributes(e)
			inherit(&ours.Entry, e.Made)
			s.notifyNode(ours, false)
		}
		return nil, nil
	}
	if ours != nil && ours.Identity() != e.Identity() {
		s.noteVanished(ours, seen.theirs)
	}
	theirs := s.newNode(e)
	theirs.parent = parent // for its depth and its path
	keepsTheirs, err := s.keepUnseen(theirs, seen.ours)
	keepsOurs := false
	if theirs.parent = nil; ours != nil && err == nil {
		keepsOurs, err = s.keepUnseen(ours, seen.theirs)
	}
	switch {
	case err != nil || !keepsTheirs && (ours == nil || keepsOurs):
		return nil, err
	case ours == nil:
	case keepsTheirs && !keepsOurs:
		s.supersede(ours)
	case ours.winsOver(theirs): // if each has seen the other's and chosen its own, that is a conflict too
		return theirs, nil
	default:
		s.detach(ours)
		loser = ours
	}
	s.attach(parent, e.Name, theirs)
	return loser, nil
}

// isReplacedBy reports whether e is another directory, which has nothing of n. A directory on the path to a zone is
// never replaced.
func (s *Share) isReplacedBy(n *node, e *records.Entry, seen sides) bool {
	return n.Created != e.Created && len(n.Made) > 0 && !n.Made.Meets(e.Made) && n.precedes(seen.theirs) && !seen.ours.Covers(e.Summary) &&
		n.fileNumber() != volume.RootDirectory && s.zonePathsIn(n) == nil
}

// winsOver reports whether n keeps the contested name. Every member gets the same answer, unless n is a version that
// nobody else has.
func (n *node) winsOver(other *node) bool {
	if n.IsDirectory() != other.IsDirectory() {
		return n.IsDirectory()
	}
	return n.pending || cmp.Or(n.Modified.Time().Compare(other.Modified.Time()), bytes.Compare(ipc.Marshal(&n.Made), ipc.Marshal(&other.Made))) > 0
}

// prune removes what the other side has seen and no longer has.
func (s *Share) prune(n *node, seen records.Vector) error {
	stays, err := s.keepUnseen(n, seen)
	if err == nil && !stays {
		s.supersede(n)
	}
	return err
}

// keepUnseen reports whether n holds anything that the other side has not seen. From a directory it removes all the
// rest.
func (s *Share) keepUnseen(n *node, seen records.Vector) (bool, error) {
	if n.isUnseenBy(seen) || !n.IsDirectory() || !n.dirty && seen.Covers(n.Summary) {
		return n.isUnseenBy(seen), nil
	}
	if err := s.load(n); err != nil {
		return false, err
	}
	n.unsaved = true
	for _, child := range n.sortedChildren() {
		if err := s.prune(child, seen); err != nil {
			return false, err
		}
	}
	n.Summary = n.Summary.Join(seen)
	return len(n.children) > 0, nil
}
