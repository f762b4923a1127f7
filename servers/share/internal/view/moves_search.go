package view

import (
	"slices"

	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

// The search for what was moved reads only directories in which something is new, and stops at
// maxSearched bytes of them. Each counts for at least minListingCost, which bounds the requests.
const (
	maxSearched    = 32 << 20
	minListingCost = 32 << 10
)

// mergedStates says which entries of a zone are new.
type mergedStates struct {
	seenBefore records.Vector
	commits    []records.Dot // that have made the states
}

// noteStates records a zone's new states. Call it before they are merged.
func (m *moves) noteStates(z *zone, states []state) {
	if len(states) == 0 {
		return
	}
	if m.merged == nil {
		m.merged = map[*zone]mergedStates{}
	}
	merged, isRepeated := m.merged[z]
	if merged.commits = nil; !isRepeated {
		merged.seenBefore = z.holder.Summary
	}
	for _, st := range states {
		merged.commits = append(merged.commits, st.Dot)
	}
	m.merged[z] = merged
}

// atItsName returns the nodes that have the identity and the name of a vanished entry, in any zone and any copy of its
// directory.
func (f *moveResolver) atItsName(d *vanishedEntry) (found []*node) {
	for _, directory := range slices.Concat(f.directories[d.from.parent], []*node{d.from.parent}) {
		n := directory.children[d.from.key]
		if !directory.isHolder() {
			n = f.dentryOf(directory, d.from.key).node()
		}
		if n != nil && n != d.node && n.Identity() == d.entry.Identity() && n.isAttached() && !slices.Contains(found, n) {
			found = append(found, n)
		}
	}
	return found
}

// locate returns the node to which another writer has moved a vanished entry, if there is one. Writers who have moved
// the entry at the same time have made several nodes, and then a node with the same version is preferred.
func (f *moveResolver) locate(d *vanishedEntry) (*node, error) {
	n, version := d.node, &d.entry
	if f.isReused[d.from.parent] {
		f.isReused[n] = true
		return nil, nil
	}
	if d.isAdded || !n.IsDirectory() && !n.pending && !n.topmost().isSuperseded {
		return nil, nil
	}
	if n.base != nil {
		version = n.base
	}
	fits := func(other *node) bool {
		if n.IsDirectory() {
			return other.handles == 0 || f.moves.isNoted[other]
		}
		return other.handles == 0 && other.HasSameData(version)
	}
	copies := f.atItsName(d)
	if !slices.ContainsFunc(copies, fits) {
		if err := f.searchNewEntries(); err != nil {
			return nil, err
		}
		for _, other := range f.newEntries[d.entry.Identity()] {
			if other != n && f.mayFollow(d, other) {
				copies = append(copies, other)
			}
		}
	}
	if len(copies) == 0 {
		return nil, nil
	}
	best := max(slices.IndexFunc(copies, fits), 0)
	if copies[0], copies[best] = copies[best], copies[0]; !n.IsDirectory() {
		return copies[0], nil
	}
	return copies[0], f.enter(n, copies[:min(len(copies), maxCopies)])
}

// enter loads the copies of a directory, in which its children are looked for.
func (f *moveResolver) enter(n *node, copies []*node) error {
	moved := copies[0]
	if f.directories[n] = copies; moved.children == nil && moved.Content == n.Content && n.topmost().isSuperseded && !n.dirty && !n.unsaved {
		// Nothing below has changed, so the nodes serve as they are, and a large tree is not read again.
		moved.children, n.children, f.isReused[n] = n.children, nil, true
		for _, child := range moved.children {
			child.parent = moved
		}
		return nil
	}
	err := f.loadIfReadable(moved)
	for i := 1; i < len(copies) && err == nil; i++ {
		err = f.loadWithinBudget(copies[i])
	}
	return err
}

// mayFollow keeps a writer of one zone from capturing the writes to a file of another zone by claiming its identity.
// Only a writer of the zone that the file was in can have moved it.
func (f *moveResolver) mayFollow(d *vanishedEntry, n *node) bool {
	to := n.owningZone()
	if to.Signer == nil && d.zone.Signer != nil && !n.IsDirectory() { // the write stays where it can be committed
		return false
	}
	if to == d.zone || d.zone.Writers.Contains(to.Writers) {
		return true
	}
	// Anybody can name other writers' commits. But nobody can name a commit that has made one of the merged states,
	// because that state would then have been skipped.
	_, suffix := splitConflict(n.Name)
	return suffix == "" && len(n.Made) == 1 && d.zone.Writers.Has(n.Made[0].Writer) && slices.Contains(f.moves.merged[to].commits, n.Made[0])
}

// searchNewEntries finds the entries that are new at their paths, and have the identity of a vanished entry.
func (f *moveResolver) searchNewEntries() error {
	if f.newEntries != nil {
		return nil
	}
	arrivals := map[records.Identity][]*node{}
	for i := range f.moves.vanished {
		arrivals[f.moves.vanished[i].entry.Identity()] = nil
	}
	for _, z := range f.zones {
		merged, hasNews := f.moves.merged[z]
		for queue := []*node{z.holder}; hasNews && len(queue) > 0; queue = queue[1:] {
			if err := f.loadWithinBudget(queue[0]); err != nil {
				return err
			}
			isMoved := queue[0] != z.holder && !merged.seenBefore.Covers(queue[0].Made)
			for _, n := range queue[0].sortedChildren() {
				if others, isWanted := arrivals[n.Identity()]; isWanted && len(others) < maxCopies && (isMoved || !merged.seenBefore.Covers(n.Made)) {
					arrivals[n.Identity()] = append(others, n)
				}
				if n.IsDirectory() && !merged.seenBefore.Covers(n.Summary) {
					queue = append(queue, n)
				}
			}
		}
	}
	f.newEntries = arrivals
	return nil
}

func (f *moveResolver) loadWithinBudget(directory *node) error {
	if directory.children != nil || f.searched >= maxSearched {
		return nil
	}
	f.searched += max(int(directory.Root.Length), minListingCost)
	return f.loadIfReadable(directory)
}

// loadIfReadable fails only if the storage is away, so that one damaged directory stops no merge.
func (s *Share) loadIfReadable(directory *node) error {
	if s.load(directory) == nil {
		return nil
	}
	if err := s.checkStorage(); err != nil {
		return err
	}
	_ = s.load(directory) // the storage may just have come back
	return nil
}
