package memoryfs

import (
	"os"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

const validity = time.Minute

// A tree serves one request at a time. It has what the benchmarks use: directories, regular files and hard links.
type tree struct {
	fuse.RawFileSystem
	nodes []*node // by their IDs, less one
}

type node struct {
	Attr    fuse.Attr
	Content []byte
	Entries []entry // one that was removed keeps its place, so that offsets stay right
	Places  map[string]int
}

type entry struct {
	Name string
	ID   uint64 // 0 once it is removed
}

func newTree() *tree {
	t := &tree{RawFileSystem: fuse.NewDefaultRawFileSystem()}
	t.add(syscall.S_IFDIR|0o755, fuse.Owner{Uid: uint32(os.Getuid()), Gid: uint32(os.Getgid())}).Attr.Nlink = 1
	return t
}

func (t *tree) node(id uint64) *node { return t.nodes[id-1] }

func (t *tree) add(mode uint32, owner fuse.Owner) *node {
	n, now := &node{Attr: fuse.Attr{Ino: uint64(len(t.nodes) + 1), Mode: mode, Owner: owner}}, time.Now()
	n.Attr.SetTimes(&now, &now, &now)
	t.nodes = append(t.nodes, n)
	return n
}

func (n *node) introduce(out *fuse.EntryOut) fuse.Status {
	out.NodeId, out.Attr = n.Attr.Ino, n.Attr
	out.SetEntryTimeout(validity)
	out.SetAttrTimeout(validity)
	return fuse.OK
}

func (n *node) resize(size uint64) {
	if size > max(uint64(cap(n.Content)), 1<<20) { // memory that is not touched costs nothing, and copying would
		n.Content = append(make([]byte, 0, min(16*size, size+1<<30)), n.Content...)
	}
	n.Content = append(n.Content[:min(size, n.Attr.Size)], make([]byte, size-min(size, n.Attr.Size))...)
	n.Attr.Size, n.Attr.Blocks = size, (size+511)/512
}

func (t *tree) link(directory uint64, name string, n *node) *node {
	t.unlink(directory, name)
	d := t.node(directory)
	if d.Places == nil {
		d.Places = map[string]int{}
	}
	d.Places[name], d.Entries = len(d.Entries), append(d.Entries, entry{name, n.Attr.Ino})
	n.Attr.Nlink++
	return n
}

// unlink returns nil if there is no such name.
func (t *tree) unlink(directory uint64, name string) (n *node) {
	d := t.node(directory)
	if place, exists := d.Places[name]; exists {
		n, d.Entries[place].ID = t.node(d.Entries[place].ID), 0
		n.Attr.Nlink--
		delete(d.Places, name)
	}
	return n
}

func (t *tree) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	d := t.node(in.NodeId)
	if place, exists := d.Places[name]; exists {
		return t.node(d.Entries[place].ID).introduce(out)
	}
	return new(node).introduce(out) // node 0 lets the kernel remember that
}

func (t *tree) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	out.Attr = t.node(in.NodeId).Attr
	out.SetTimeout(validity)
	return fuse.OK
}

func (t *tree) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	n := t.node(in.NodeId)
	if size, isSet := in.GetSize(); isSet {
		n.resize(size)
	}
	if mode, isSet := in.GetMode(); isSet {
		n.Attr.Mode = n.Attr.Mode&syscall.S_IFMT | mode
	}
	if modified, isSet := in.GetMTime(); isSet {
		n.Attr.SetTimes(nil, &modified, nil)
	}
	if changed, isSet := in.GetCTime(); isSet {
		n.Attr.SetTimes(nil, nil, &changed)
	}
	out.Attr = n.Attr
	out.SetTimeout(validity)
	return fuse.OK
}

func (t *tree) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	out.OpenFlags = fuse.FOPEN_KEEP_CACHE
	return t.link(in.NodeId, name, t.add(in.Mode&^in.Umask, in.Owner)).introduce(&out.EntryOut)
}

func (t *tree) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return t.link(in.NodeId, name, t.add(syscall.S_IFDIR|in.Mode&^in.Umask, in.Owner)).introduce(out)
}

func (t *tree) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return t.link(in.NodeId, name, t.node(in.Oldnodeid)).introduce(out)
}

func (t *tree) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	t.unlink(in.NodeId, name)
	return fuse.OK
}

func (t *tree) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	d := t.node(in.NodeId)
	if len(t.node(d.Entries[d.Places[name]].ID).Places) > 0 {
		return fuse.Status(syscall.ENOTEMPTY)
	}
	return t.Unlink(cancel, in, name)
}

func (t *tree) Rename(_ <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	t.link(in.Newdir, to, t.unlink(in.NodeId, from))
	return fuse.OK
}

func (t *tree) Read(_ <-chan struct{}, in *fuse.ReadIn, _ []byte) (fuse.ReadResult, fuse.Status) {
	n := t.node(in.NodeId)
	return fuse.ReadResultData(n.Content[min(in.Offset, n.Attr.Size):min(in.Offset+uint64(in.Size), n.Attr.Size)]), fuse.OK
}

func (t *tree) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	n := t.node(in.NodeId)
	n.resize(max(n.Attr.Size, in.Offset+uint64(len(data))))
	return uint32(copy(n.Content[in.Offset:], data)), fuse.OK
}

func (t *tree) list(in *fuse.ReadIn, add func(fuse.DirEntry, *node) bool) fuse.Status {
	entries := t.node(in.NodeId).Entries
	for place := in.Offset; place < uint64(len(entries)); place++ {
		if e := entries[place]; e.ID != 0 && !add(fuse.DirEntry{Name: e.Name, Ino: e.ID, Mode: t.node(e.ID).Attr.Mode, Off: place + 1}, t.node(e.ID)) {
			break
		}
	}
	return fuse.OK
}

func (t *tree) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return t.list(in, func(e fuse.DirEntry, _ *node) bool { return out.AddDirEntry(e) })
}

func (t *tree) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return t.list(in, func(e fuse.DirEntry, n *node) bool {
		reply := out.AddDirLookupEntry(e)
		return reply != nil && n.introduce(reply).Ok()
	})
}

func (*tree) GetXAttr(<-chan struct{}, *fuse.InHeader, string, []byte) (uint32, fuse.Status) {
	return 0, fuse.ENODATA
}

func (*tree) ListXAttr(<-chan struct{}, *fuse.InHeader, []byte) (uint32, fuse.Status) {
	return 0, fuse.OK
}

// After these, the kernel sends no more requests to open and close.

func (*tree) Open(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status    { return fuse.ENOSYS }
func (*tree) OpenDir(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status { return fuse.ENOSYS }
func (*tree) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status                 { return fuse.ENOSYS }

func (*tree) Fsync(<-chan struct{}, *fuse.FsyncIn) fuse.Status    { return fuse.OK }
func (*tree) FsyncDir(<-chan struct{}, *fuse.FsyncIn) fuse.Status { return fuse.OK }

func (*tree) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	*out = fuse.StatfsOut{Bsize: 4096, Frsize: 4096, NameLen: 255}
	return fuse.OK
}
