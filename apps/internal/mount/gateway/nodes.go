package gateway

import (
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// An entry is a name that the kernel may have cached.
type entry struct {
	parent uint64
	name   string
}

// A node is a file as the kernel knows it.
type node struct {
	id              uint64
	generation      uint32
	file            fsproto.FileNumber
	kind            fsproto.Mode
	lookups         uint64 // each is one pin
	hasXattrs       bool   // false only if the file surely has none
	mayBeSetID      bool
	entries         []entry
	access          access // as the kernel was last told
	lastWrite       int64  // the offset of the last write
	changed         int64  // the time of the last change, in nanoseconds since 1970
	hasStaleAliases bool   // the file was changed through this node, and its aliases are not invalidated yet
	outdatedAs      string // the node's path when it became outdated, or empty; see [writeConflicts]
}

// An access holds the attributes that the kernel takes from any reply about a regular file. The kernel keeps the size and times itself.
type access struct {
	mode  fsproto.Mode
	owner fuse.Owner
	links uint32
}

func accessOf(attr *fsproto.Attr) access {
	return access{attr.Mode, fuse.Owner{Uid: attr.UID, Gid: attr.GID}, attr.Links}
}

// nodes is the table of all nodes. No call on the kernel or the fs server is made under its lock.
type nodes struct {
	mu      sync.Mutex
	made    uint64 // how many nodes have been made so far
	byID    map[uint64]*node
	byFile  map[fsproto.FileNumber]*node // each file's newest node
	byEntry map[entry]*node
	// retired holds the nodes that lookups no longer return. Such a node stays, as an alias of the newest, while a program has it open.
	retired map[fsproto.FileNumber][]*node
	removal removal // the latest removal

	isClosed atomic.Bool // the gateway has disconnected, and no request succeeds any more
}

// A removal records that a file has lost the last of its names that the kernel knows.
type removal struct {
	file fsproto.FileNumber
	at   time.Time
}

func (t *nodes) init(root *fsproto.Attr) {
	t.byID, t.byFile, t.byEntry = map[uint64]*node{}, map[fsproto.FileNumber]*node{}, map[entry]*node{}
	t.retired = map[fsproto.FileNumber][]*node{}
	t.addAs(fuse.FUSE_ROOT_ID, root)
}

// add counts a lookup of a file that was just pinned. It records the file's name, unless the name is empty.
func (t *nodes) add(at entry, attr *fsproto.Attr) nodeRef {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byFile[attr.File]
	if n == nil {
		n = t.make(t.freeID(attr.File), attr)
	}
	if at.name != "" {
		t.setEntry(at, n)
	}
	return t.countLookup(n, attr)
}

// A nodeRef identifies a node to the kernel.
type nodeRef struct {
	id           uint64
	generation   uint32
	isPruningDue bool
}

// make needs the lock.
func (t *nodes) make(id uint64, attr *fsproto.Attr) *node {
	n := &node{id: id, generation: generationOf(attr), file: attr.File, kind: attr.Mode.Kind()}
	t.byID[id], t.byFile[n.file], t.made = n, n, t.made+1
	return n
}

// countLookup needs the lock.
func (t *nodes) countLookup(n *node, attr *fsproto.Attr) nodeRef {
	n.lookups, n.hasXattrs, n.access = n.lookups+1, n.hasXattrs || attr.HasXattrs, accessOf(attr)
	n.mayBeSetID = n.mayBeSetID || isSetID(attr.Mode)
	return nodeRef{n.id, n.generation, n.lookups == 1 && t.made%pruneEvery == 0}
}

// setEntry needs the lock. It returns the node that had the name before, if any.
func (t *nodes) setEntry(at entry, n *node) (before *node) {
	if before = t.byEntry[at]; before != nil {
		before.entries = slices.DeleteFunc(before.entries, func(e entry) bool { return e == at })
		delete(t.byEntry, at)
	}
	if n != nil {
		n.entries, t.byEntry[at] = append(n.entries, at), n
	}
	return before
}

func (t *nodes) remove(at entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.noteRemoval(t.setEntry(at, nil))
}

// noteRemoval needs the lock.
func (t *nodes) noteRemoval(n *node) {
	if n != nil && len(n.entries) == 0 {
		t.removal = removal{n.file, time.Now()}
	}
}

func (t *nodes) lastRemoval() removal {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.removal
}

func (t *nodes) rename(from, to entry, exchange bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if replaced := t.setEntry(to, t.setEntry(from, nil)); exchange {
		t.setEntry(from, replaced)
	} else {
		t.noteRemoval(replaced)
	}
}

// forget undoes lookups of a node, and returns the pins to undo.
func (t *nodes) forget(id, lookups uint64) fsproto.Unpin {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byID[id]
	if n == nil || id == fuse.FUSE_ROOT_ID {
		return fsproto.Unpin{}
	}
	lookups = min(lookups, n.lookups)
	if n.lookups -= lookups; n.lookups == 0 {
		for _, at := range n.entries {
			delete(t.byEntry, at)
		}
		if delete(t.byID, id); t.byFile[n.file] == n {
			delete(t.byFile, n.file)
		} else if t.retired[n.file] = slices.DeleteFunc(t.retired[n.file], func(r *node) bool { return r == n }); len(t.retired[n.file]) == 0 {
			delete(t.retired, n.file)
		}
	}
	return fsproto.Unpin{File: n.file, Count: lookups}
}

// get returns a copy of a node, without its entries.
func (t *nodes) get(id uint64) node {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.byID[id]; n != nil {
		return node{id: id, file: n.file, kind: n.kind, hasXattrs: n.hasXattrs, mayBeSetID: n.mayBeSetID, access: n.access, outdatedAs: n.outdatedAs}
	}
	return node{}
}

func (t *nodes) handle(id uint64) fsproto.Handle { return fsproto.PinnedHandle(t.get(id).file) }

// fileAt returns 0 for a name that the kernel does not know.
func (t *nodes) fileAt(at entry) fsproto.FileNumber {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.byEntry[at]; n != nil {
		return n.file
	}
	return 0
}

func (t *nodes) knows(file fsproto.FileNumber) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byFile[file] != nil || len(t.retired[file]) > 0
}

func (t *nodes) noteAttr(id uint64, attr *fsproto.Attr) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.byID[id]; n != nil {
		n.access = accessOf(attr)
	}
}

// lastAttr returns the attributes that the kernel was last told, for a reply that cannot wait for the fs server.
func (t *nodes) lastAttr(id uint64) fuse.Attr {
	n := t.get(id)
	return fuse.Attr{Ino: uint64(n.file), Blksize: fsproto.BlockSize, Mode: uint32(n.access.mode), Owner: n.access.owner, Nlink: n.access.links}
}

func (t *nodes) noteXattrs(id uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.byID[id]; n != nil {
		n.hasXattrs = true
	}
}

// parent returns the file number of the directory above, or of the node itself at the top.
func (t *nodes) parent(id uint64) fsproto.FileNumber {
	t.mu.Lock()
	if n := t.byID[id]; n != nil && len(n.entries) > 0 {
		id = n.entries[0].parent
	}
	t.mu.Unlock()
	return t.get(id).file
}

// path returns the path of a node, or of a name in it, as seen from the mount point. The path is for messages only.
func (t *nodes) path(id uint64, name string) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.pathLocked(id, name)
}

func (t *nodes) pathLocked(id uint64, name string) string {
	for depth := 0; id != fuse.FUSE_ROOT_ID; depth++ {
		n := t.byID[id]
		if n == nil || len(n.entries) == 0 || depth > fsproto.MaxDepth {
			return path.Join("(nameless)", name)
		}
		id, name = n.entries[0].parent, path.Join(n.entries[0].name, name)
	}
	return "/" + name
}
