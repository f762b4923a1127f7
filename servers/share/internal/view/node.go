package view

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/share/internal/content"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

// maxNodes is how many are made before those that nobody uses are dropped.
const maxNodes = 200_000

// A node is a file or a directory in memory. Its Name is its key in its parent.
type node struct {
	records.Entry
	number  fsproto.FileNumber
	handles int

	parent   *node
	children map[string]*node // nil until they are read
	listing  []fsproto.Entry  // of the children, or nil
	pages    map[uint64]*content.Page

	// Of a node with no parent: a zone's holder, or a file that has no name.
	zone *zone
	// isSuperseded says that another writer has replaced or removed the node. Its old path is the zone's path with
	// former appended.
	isSuperseded bool
	former       string
	// base is the version that this member has changed in place, and not committed.
	base *records.Entry
	// removed has the versions of files that this member has taken from their names in a directory, and not committed.
	removed map[string]*records.Entry

	pending   bool // it was written or moved here, and not committed
	displaced bool // a merge has given it its name, which is stored nowhere
	dirty     bool // a directory with something to commit
	unsaved   bool // a directory whose children are not those of its listing
}

func (s *Share) newNode(e *records.Entry) *node {
	s.numbers++
	return &node{Entry: *e, number: s.numbers}
}

func now() fsproto.Time { return fsproto.TimeOf(time.Now()) }

// newFile returns a file that has no name yet.
func (s *Share) newFile(mode fsproto.Mode) *node {
	// The time of creation tells files apart, so no two get the same from a coarse clock.
	s.lastCreated = max(time.Now().UnixNano(), s.lastCreated+1)
	at := fsproto.TimeOf(time.Unix(0, s.lastCreated))
	n := s.newNode(&records.Entry{Mode: mode, Accessed: at, Modified: at, Changed: at, Created: at, Content: s.newContent()})
	if n.IsDirectory() {
		n.children, n.unsaved = map[string]*node{}, true
	}
	return n
}

func (n *node) isHolder() bool { return n.zone != nil && n.zone.holder == n }

func (n *node) topmost() *node {
	for n.parent != nil {
		n = n.parent
	}
	return n
}

// owningZone returns the zone that n is or was in, or nil for a file that has never had a name.
func (n *node) owningZone() *zone { return n.topmost().zone }

func (n *node) isNamed() bool {
	top := n.topmost()
	return top.isHolder() && !top.zone.isGone
}

// pathOf returns the path of a child, or the empty string for the top of the share.
func (n *node) pathOf(key string) string {
	if n.isHolder() {
		return n.zone.Path + key
	}
	return n.path() + "/" + key
}

func (n *node) path() string {
	var parts []string
	for ; n.parent != nil; n = n.parent {
		if parts = append(parts, n.Name); !n.parent.isHolder() {
			parts = append(parts, "/")
		}
	}
	if n.isHolder() || n.isSuperseded {
		parts = append(parts, n.former, n.zone.Path)
	}
	slices.Reverse(parts)
	return strings.Join(parts, "")
}

func (n *node) fileNumber() fsproto.FileNumber {
	if n.parent != nil && n.parent.isHolder() && n.parent.zone.Path == "" {
		return volume.RootDirectory
	}
	return n.number
}

func (n *node) depth() (levels int) {
	for ; n.parent != nil; n = n.parent {
		levels++
	}
	return levels
}

// readListing returns the stored children of e, which is or would be in n's place.
func (s *Share) readListing(n *node, e *records.Entry) (listing records.Listing, err error) {
	isName := records.IsName
	if n.isHolder() {
		isName = n.zone.holds
	}
	if n.depth() > maxReadableDepth {
		return nil, errUnreadablyDeep
	}
	if e.Root.Length > 0 {
		err = s.packs.Get(e.Key.Cipher(), e.Root, records.MaxListing, func(encoded []byte) (err error) {
			listing, err = records.DecodeListing(encoded, e, isName)
			return err
		})
	}
	return listing, err
}

// load reads a directory's children, if need be.
func (s *Share) load(n *node) error {
	if n.children != nil {
		return nil
	}
	listing, err := s.readListing(n, &n.Entry)
	if err != nil {
		return err
	}
	n.children = make(map[string]*node, len(listing))
	for i := range listing {
		child := s.newNode(&listing[i])
		child.parent, n.children[child.Name] = n, child
	}
	return nil
}

func (n *node) sortedChildren() []*node {
	children := make([]*node, 0, len(n.children))
	for _, name := range slices.Sorted(maps.Keys(n.children)) {
		children = append(children, n.children[name])
	}
	return children
}

func (s *Share) attach(parent *node, key string, n *node) {
	n.Name, n.parent, n.zone, n.isSuperseded, parent.children[key] = key, parent, nil, false, n
	s.notifyName(parent, key)
}

func (s *Share) detach(n *node) {
	parent := n.parent
	delete(parent.children, n.Name)
	n.zone, n.parent = n.owningZone(), nil
	s.notifyName(parent, n.Name)
	s.notifyNode(n, false)
}

// supersede detaches what another writer has replaced or removed. Whoever has the file open goes on reading it.
func (s *Share) supersede(n *node) {
	s.noteVanished(n, n.Summary)
	at := dentry{n.parent, n.Name}
	s.detach(n)
	n.setFormer(at)
}

// setFormer notes where a node without a parent belongs.
func (n *node) setFormer(at dentry) {
	n.zone, n.isSuperseded = at.parent.owningZone(), true
	n.former = strings.TrimPrefix(at.parent.pathOf(at.key), n.zone.Path)
}

// markUnsaved marks a directory whose children a merge has changed, and the directories above it.
func (n *node) markUnsaved() {
	for ; n != nil; n = n.parent {
		n.unsaved = true
	}
}

// markDirty marks a directory in which this member has changed something. The conflict copies there become this
// member's own changes, or another member's merge could remove a version that this member has kept.
func (n *node) markDirty() {
	for ; n != nil && !n.dirty; n = n.parent {
		if n.dirty = true; n.unsaved {
			for _, child := range n.children {
				child.pending = child.pending || child.displaced
			}
		}
	}
}

// keepBase remembers n's committed version. Call it before a change to n's content or attributes.
func (n *node) keepBase() {
	if !n.pending && n.base == nil {
		n.base = new(n.Entry)
	}
}

func (n *node) noteRemoved(key string, version *records.Entry) {
	if n.removed == nil {
		n.removed = map[string]*records.Entry{}
	}
	n.removed[key] = version
}

// touch notes this member's change to n.
func (s *Share) touch(n *node, isContent bool) {
	if n.Changed = now(); n.IsDirectory() {
		n.markDirty()
	} else {
		n.pending = true
		n.parent.markDirty()
	}
	s.notifyNode(n, isContent)
}

func (s *Share) notifyNode(n *node, isContent bool) {
	if s.observer != nil {
		s.observer(s.origin, fsproto.Change{File: n.fileNumber(), Content: isContent})
	}
}

func (s *Share) notifyName(parent *node, key string) {
	if parent.isHolder() {
		s.notifyPath(parent.pathOf(key))
		return
	}
	if parent.listing = nil; s.observer != nil {
		s.observer(s.origin, fsproto.Change{File: parent.fileNumber(), Name: key})
		s.notifyNode(parent, false)
	}
}

// dropUnusedNodes bounds the memory of a reader who goes through a large share.
func (s *Share) dropUnusedNodes() {
	if s.numbers-s.pruned < maxNodes {
		return
	}
	s.pruned = s.numbers
	for _, z := range s.zones {
		for _, n := range z.holder.children {
			n.dropUnused()
		}
	}
}

func (n *node) dropUnused() (isUsed bool) {
	for _, child := range n.children {
		isUsed = child.dropUnused() || isUsed
	}
	if isUsed = isUsed || n.dirty || n.unsaved; !isUsed {
		n.children, n.listing = nil, nil
	}
	return isUsed || n.handles > 0 || n.pending
}
