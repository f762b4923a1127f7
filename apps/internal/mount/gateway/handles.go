package gateway

import (
	"cmp"
	"errors"
	"hash/crc32"
	"io/fs"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A file handle, as open_by_handle_at and NFS use it, is a node's ID and its generation. Once the kernel has forgotten the
// node, it looks up "." in that ID. So the low bits of an ID hold the file's number, and the high bits tell the file's
// aliases apart.
const (
	aliasShift = 44
	// firstUnnumbered begins the IDs that hold no file's number, which are the last resort.
	firstUnnumbered = 1 << 61
)

// generationOf tells apart the files that have had one number.
func generationOf(attr *fsproto.Attr) uint32 { return crc32.ChecksumIEEE(ipc.Marshal(&attr.Created)) }

// freeID needs the lock.
func (t *nodes) freeID(file fsproto.FileNumber) uint64 {
	for id := uint64(file); file < 1<<aliasShift && id < firstUnnumbered; id += 1 << aliasShift {
		if t.byID[id] == nil {
			return id
		}
	}
	return firstUnnumbered + t.made
}

// isFree reports whether a lookup by name would lead to this ID too. Two nodes of one file would not see each other's
// pages or locks. It needs the lock.
func (t *nodes) isFree(id uint64, file fsproto.FileNumber) bool { return t.byID[id] == t.byFile[file] }

func (t *nodes) canTake(id uint64, file fsproto.FileNumber) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.isFree(id, file)
}

// addAs is [nodes.add] under a given ID.
func (t *nodes) addAs(id uint64, attr *fsproto.Attr) (_ nodeRef, isAdded bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.isFree(id, attr.File) {
		return nodeRef{}, false
	}
	n := t.byID[id]
	if n == nil {
		n = t.make(id, attr)
	}
	return t.countLookup(n, attr), true
}

// lookUpHandle finds the node of a file handle, or the node's parent directory if name is "..".
func (g *gateway) lookUpHandle(id uint64, name string, out *fuse.EntryOut) error {
	if name == ".." && id != fuse.FUSE_ROOT_ID {
		return g.replyWithEntry(entry{}, out, func() (fsproto.Attr, error) { return g.pin(g.nodes.handle(id), name) })
	}
	file := cmp.Or(g.nodes.get(id).file, fsproto.FileNumber(id%(1<<aliasShift)))
	if isFree := func() bool { return g.nodes.canTake(id, file) }; !isFree() {
		g.pool.whileBlocked(func() { g.evict(file, isFree) })
	}
	g.lookups.RLock()
	defer g.lookups.RUnlock()
	attr, err := g.pinNumber(file)
	if errors.Is(err, fs.ErrNotExist) {
		return syscall.ESTALE
	} else if err != nil {
		return err
	}
	if attr.File == file && attr.Links > 0 && (id < firstUnnumbered || g.nodes.get(id).file == file) {
		if n, isAdded := g.nodes.addAs(id, &attr); isAdded {
			g.describe(n, &attr, out)
			return nil
		}
	}
	g.unpinSoon(fsproto.Unpin{File: attr.File, Count: 1})
	return syscall.ESTALE
}

func (g *gateway) pinNumber(file fsproto.FileNumber) (attr fsproto.Attr, err error) {
	if g.nodes.knows(file) {
		if attr, err = g.pin(fsproto.PinnedHandle(file), ""); err == nil {
			return attr, nil
		}
	}
	err = g.onLane(func(l *lane) error {
		var opened fsproto.Opened
		err := l.Call(fsproto.OpOpenNumber, &fsproto.Cursor{File: file}, &opened)
		if err == nil {
			attr, err = l.pinAndClose(opened.Handle)
		}
		return err
	})
	if !errors.Is(err, ipc.ErrDenied) && !errors.Is(err, syscall.ENOSYS) {
		return attr, err
	}
	// A capability for a subtree or a share opens no file by its number.
	g.searching.Lock()
	defer g.searching.Unlock()
	err = g.onLane(func(l *lane) (err error) {
		attr, err = l.search(fsproto.Top, file)
		return err
	})
	return attr, err
}

// pinAndClose trades a handle, which belongs to one capability, for a pin.
func (l *lane) pinAndClose(handle fsproto.Handle) (fsproto.Attr, error) {
	attr, err := l.pin(handle, "")
	return attr, cmp.Or(err, l.Call(fsproto.OpClose, &handle, nil))
}

func (l *lane) pin(in fsproto.Handle, name string) (fsproto.Attr, error) {
	var pins fsproto.Pins
	if err := l.Call(fsproto.OpPin, &fsproto.PinRequest{Handle: in, Names: []string{name}}, &pins); err != nil {
		return fsproto.Attr{}, err
	}
	return pins[0].Attr, pins[0].Err
}

// search pins a file that lies below an open directory.
func (l *lane) search(directory fsproto.Handle, file fsproto.FileNumber) (fsproto.Attr, error) {
	for position := uint64(0); position < fsproto.EndOfDirectory; {
		var listing fsproto.Listing
		if err := l.Call(fsproto.OpReadDir, &fsproto.Range{Handle: directory, Offset: position}, &listing); err != nil {
			return fsproto.Attr{}, err
		}
		position = listing.Next
		for _, e := range listing.Entries {
			var below fsproto.Opened
			switch {
			case e.File == file:
				return l.pin(directory, e.Name)
			case e.Kind != fsproto.KindDirectory || l.Call(fsproto.OpOpen, &fsproto.OpenRequest{Place: fsproto.Place{Handle: directory, Path: e.Name}}, &below) != nil:
				continue
			}
			attr, err := l.search(below.Handle, file)
			if _ = l.Call(fsproto.OpClose, &below.Handle, nil); !errors.Is(err, fs.ErrNotExist) { // closing fails only if the fs server is gone
				return attr, err
			}
		}
	}
	return fsproto.Attr{}, syscall.ENOENT
}
