package view

import (
	"fmt"
	"slices"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

// A merge goes by names, and takes another writer's rename for a removal and a new entry. The merge notes each entry
// that has vanished from its name while it was in use here. Afterwards each such entry is looked for by its identity
// (moves_search.go), and its handles and uncommitted changes go to its new place.
//
// The merge itself has lost nothing, so whatever cannot follow is safe where it is.

// moves holds the notes of a merge until the merge has succeeded.
type moves struct {
	vanished  []vanishedEntry // each directory before its children
	isNoted   map[*node]bool
	conflicts []conflict
	merged    map[*zone]mergedStates
	// isUnresolved has the directories that have left their names. Until they are followed, they may have another
	// directory's children, or lack their own.
	isUnresolved map[*node]bool
	failure      error // of the merge
}

func (m *moves) markUnresolved(directory *node) {
	if m.isUnresolved == nil {
		m.isUnresolved = map[*node]bool{}
	}
	m.isUnresolved[directory] = true
}

func (m *moves) checkResolved(n *node) error {
	if m.isUnresolved[n] {
		return fmt.Errorf("another writer has moved or removed the directory, and that is not merged yet: %w", m.failure)
	}
	return nil
}

// A vanishedEntry is a node that another writer has seen and no longer has at its name. A new name in a vanished
// directory counts too.
type vanishedEntry struct {
	node    *node
	entry   records.Entry // before the merge
	from    dentry
	zone    *zone
	isAdded bool // this member has made it or moved it there, and not committed
}

func (n *node) isInUse() bool {
	for _, child := range n.children {
		if child.isInUse() {
			return true
		}
	}
	return n.handles > 0 || n.pending || n.base != nil
}

// noteVanished records that n has left its name. It skips committed nodes that the other writer has not seen, because
// every member must merge those alike, by name.
func (s *Share) noteVanished(n *node, seen records.Vector) {
	isAdded := n.pending && n.base == nil
	if s.moves.isNoted[n] || isAdded && n.displaced || !isAdded && !seen.Covers(n.Made) || !n.isInUse() {
		return
	}
	if s.moves.isNoted == nil {
		s.moves.isNoted = map[*node]bool{}
	}
	s.moves.isNoted[n] = true
	s.moves.vanished = append(s.moves.vanished, vanishedEntry{n, n.Entry, dentry{n.parent, n.Name}, n.owningZone(), isAdded})
	if !isAdded && n.IsDirectory() {
		s.moves.markUnresolved(n)
		for _, child := range n.sortedChildren() {
			s.noteVanished(child, seen)
		}
	}
}

// A moveResolver holds what followMoves has found so far.
type moveResolver struct {
	*Share
	directories map[*node][]*node // where each vanished directory is now; its handles go to the first copy
	isReused    map[*node]bool    // its children have moved as they are
	conflicts   map[*node]conflict
	replaced    map[dentry]*records.Entry    // noted only at the end, since the notes of swapped directories are needed until then
	newEntries  map[records.Identity][]*node // nil until they are needed
	searched    int                          // bytes
}

// followMoves reads all that it needs first. If that fails, it is run again after the next merge.
func (s *Share) followMoves() error {
	f := &moveResolver{
		Share: s, directories: map[*node][]*node{}, isReused: map[*node]bool{}, conflicts: map[*node]conflict{}, replaced: map[dentry]*records.Entry{},
	}
	vanished, found := s.moves.vanished, make([]*node, len(s.moves.vanished))
	for i := range vanished {
		var err error
		if found[i], err = f.locate(&vanished[i]); err != nil {
			return err
		}
	}
	for _, c := range s.moves.conflicts {
		f.conflicts[c.winner] = c
	}
	f.followDirectories(vanished, found)
	for i := range vanished {
		f.follow(&vanished[i], found[i])
	}
	for at, version := range f.replaced { // the directory may move again before the commit
		at.parent.noteRemoved(at.key, version)
	}
	for i := range slices.Backward(vanished) {
		f.removeIfEmptied(&vanished[i])
	}
	for _, c := range s.moves.conflicts {
		reportConflict(c.contested, c.loser)
	}
	s.moves = moves{}
	return nil
}

// followDirectories first takes the handles from all directories that have moved, since two may have changed places. A
// directory that is found nowhere keeps its handles if the merge has kept the directory.
func (f *moveResolver) followDirectories(vanished []vanishedEntry, found []*node) {
	taken := make([]*node, len(vanished))
	for i := range vanished {
		if d := &vanished[i]; d.node.IsDirectory() && d.node.handles > 0 && (found[i] != nil || d.node.Created != d.entry.Created) {
			taken[i] = f.newNode(&d.entry)
			taken[i].setFormer(d.from)
			f.handOver(d.node, taken[i])
		}
	}
	for i, n := range taken {
		if n != nil && found[i] != nil {
			f.handOver(n, found[i])
		}
	}
	for i, n := range taken {
		if n != nil {
			f.handOver(n, vanished[i].node)
		}
	}
}

// follow moves a vanished entry's handles and changes to moved, which is nil unless the entry was found.
func (f *moveResolver) follow(d *vanishedEntry, moved *node) {
	switch n := d.node; {
	case d.isAdded:
		f.moveAddition(d)
	case moved == nil || !moved.isAttached():
	case n.IsDirectory():
		f.moveAttributes(d, moved)
	case n.topmost().isSuperseded:
		f.followFile(d, moved)
	case n.pending && n.base != nil && n.isAttached():
		f.moveChanges(n, moved)
	}
}

// isAttached is [node.isNamed] for a node that may have been dropped as unused.
func (n *node) isAttached() bool {
	for ; n.parent != nil; n = n.parent {
		if n.parent.children[n.Name] != n {
			return false
		}
	}
	return n.isNamed()
}

// handOver gives the handles of from to the node to, unless that node has handles already. The two nodes exchange their
// numbers.
func (s *Share) handOver(from, to *node) {
	if from.handles == 0 || to.handles > 0 || to.fileNumber() == volume.RootDirectory {
		return
	}
	from.number, to.number, from.handles, to.handles = to.number, from.number, 0, from.handles
	s.opened[to.number] = to
	for _, n := range []*node{from, to} {
		if n.parent != nil {
			s.notifyName(n.parent, n.Name)
		}
		for name := range n.children { // a client that caches the directory has the old node's names, or lacks the new node's
			s.notifyName(to, name)
		}
	}
	s.notifyNode(to, from.Key != to.Key && !to.IsDirectory())
}

// followFile lets an open file keep its version. If that version is no longer the newest, a write goes beside the
// newest.
func (f *moveResolver) followFile(d *vanishedEntry, moved *node) {
	n := d.node
	// With a new key, a write can hide behind an old time of modification. Only a rename excuses a new time of change.
	isSame := n.IsSameVersion(&moved.Entry) || n.HasSameData(&moved.Entry) && (n.Key == moved.Key || !slices.Contains(f.atItsName(d), moved))
	if isSame && moved.handles == 0 {
		f.handOver(n, moved)
		return
	}
	f.leaveSuperseded(n)
	n.setFormer(dentry{moved.parent, moved.Name})
}

func hasSameAttributes(a, b *records.Entry) bool {
	return a.Mode == b.Mode && slices.EqualFunc(a.Xattrs, b.Xattrs, func(a, b fsproto.Xattr) bool { return a.Name == b.Name && slices.Equal(a.Value, b.Value) })
}

// isUnchanged reports whether a file was at most moved or encrypted again.
func isUnchanged(was, is *records.Entry) bool {
	return hasSameAttributes(was, is) && (was.IsSameVersion(is) || was.Content == is.Content && was.Size == is.Size && was.Modified == is.Modified)
}

// moveChanges puts a changed file in the place of the version that it was made from. If the other writer has changed that too, both stay.
func (f *moveResolver) moveChanges(n, moved *node) {
	if !isUnchanged(n.base, &moved.Entry) || moved.pending || moved.handles > 0 || moved.owningZone().Signer == nil {
		return
	}
	if n.base.Key != moved.Key || n.owningZone() != moved.owningZone() {
		n.Epoch = 0 // this has it encrypted again, as the moved version was
	}
	to := dentry{moved.parent, moved.Name}
	f.detach(moved)
	f.relocate(n, to)
	n.base, n.Made, n.Summary = &moved.Entry, moved.Made, moved.Summary
}

// moveAttributes takes along an uncommitted change to the mode or the extended attributes of a directory.
func (f *moveResolver) moveAttributes(d *vanishedEntry, moved *node) {
	base := d.node.base
	if base == nil || hasSameAttributes(base, &d.entry) || !hasSameAttributes(base, &moved.Entry) || moved.owningZone().Signer == nil {
		return
	}
	moved.keepBase()
	moved.Mode, moved.Xattrs = d.entry.Mode, d.entry.Xattrs
	f.touch(moved, false)
}

// moveAddition takes a new name along with its directory, if it fits there.
func (f *moveResolver) moveAddition(d *vanishedEntry) {
	n, copies := d.node, f.directories[d.from.parent]
	if copies == nil || n.parent != d.from.parent || n.Name != d.from.key && !n.displaced || !n.isAttached() || !copies[0].isAttached() {
		return
	}
	to := f.dentryOf(copies[0], d.from.key)
	if to.parent.children == nil || to.node() == n || to.parent.owningZone().Signer == nil || f.zonePathsIn(n) != nil || to.parent.isAtOrBelow(n) {
		return
	}
	if f.checkDepth(n, to) == nil && f.prepareToLeave(n, to) == nil {
		f.removeReplaced(d.from.parent.removed[d.from.key], to)
		f.relocate(n, to)
	}
}

// removeReplaced removes the version that this member has replaced, if that version has moved with its directory to at.
func (f *moveResolver) removeReplaced(version *records.Entry, at dentry) {
	rival := at.node()
	if c := f.conflicts[rival]; c.contested == at && rival.pending { // in a swap, it has lost the name to a file that has yet to move
		rival = c.loser
	}
	if version == nil || rival == nil || rival.parent != at.parent || rival.handles > 0 || !isUnchanged(version, &rival.Entry) {
		return
	}
	if rival.base != nil || f.moves.isNoted[rival] || rival.pending && rival.Changed != version.Changed { // this member has changed it or put it there
		return
	}
	f.replaced[at] = &rival.Entry
	f.detach(rival)
}

func (n *node) isAtOrBelow(directory *node) bool {
	for ; n != nil; n = n.parent {
		if n == directory {
			return true
		}
	}
	return false
}

// relocate moves an uncommitted node, and gives its name back to the version that has lost the name in this merge.
func (f *moveResolver) relocate(n *node, to dentry) {
	from := dentry{n.parent, n.Name}
	f.detach(n)
	to.parent.markDirty()
	if rival := to.node(); rival != nil { // which may be about to move too
		n.Name, f.conflicts[rival] = to.key, conflict{to, rival, n, n.Made, n.Summary}
		f.displace(to.parent, n, nil)
		f.moves.conflicts = append(f.moves.conflicts, f.conflicts[rival])
	} else {
		f.attach(to.parent, to.key, n)
		n.displaced = false
	}
	if c := f.conflicts[n]; c.contested == from && c.loser.parent == from.parent && c.loser.displaced {
		f.detach(c.loser)
		f.attach(from.parent, from.key, c.loser)
		c.loser.Made, c.loser.Summary, c.loser.displaced = c.made, c.summary, false
	}
}

// removeIfEmptied removes a directory that the merge has kept only for what has now followed it.
func (f *moveResolver) removeIfEmptied(d *vanishedEntry) {
	n := d.node
	if f.directories[n] != nil && n.isAttached() && n.Identity() == d.entry.Identity() && slices.Equal(n.Made, d.entry.Made) &&
		n.children != nil && len(n.children) == 0 && n.handles == 0 && !n.pending && n.dirty {
		f.detach(n)
	}
}
