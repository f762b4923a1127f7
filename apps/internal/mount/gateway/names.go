package gateway

import (
	"errors"
	"io/fs"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// pruneEvery is the number of new nodes between two checks of the table's size.
const pruneEvery = 4096

func (g *gateway) pin(in fsproto.Handle, name string) (attr fsproto.Attr, err error) {
	err = g.onLane(func(l *lane) (err error) {
		attr, err = l.pin(in, name)
		return err
	})
	return attr, err
}

// addEntry counts a lookup of a file that was just pinned, and fills in the reply to the kernel.
func (g *gateway) addEntry(at entry, attr *fsproto.Attr, out *fuse.EntryOut) {
	g.describe(g.nodes.add(at, attr), attr, out)
}

func (g *gateway) describe(n nodeRef, attr *fsproto.Attr, out *fuse.EntryOut) {
	if out.NodeId, out.Generation = n.id, uint64(n.generation); n.isPruningDue {
		g.prune()
	}
	g.backlog.amend(attr)
	out.Attr = g.kernelAttr(attr)
	out.SetEntryTimeout(cacheTimeout)
	out.SetAttrTimeout(cacheTimeout)
}

// replyWithEntry fills in the reply with the file that find pins.
func (g *gateway) replyWithEntry(at entry, out *fuse.EntryOut, find func() (fsproto.Attr, error)) error {
	g.lookups.RLock()
	defer g.lookups.RUnlock()
	attr, err := find()
	if err == nil {
		g.addEntry(at, &attr, out)
	}
	return err
}

func (g *gateway) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if at := (entry{in.NodeId, name}); g.isFixed(at) || in.NodeId >= firstPlaceholder {
		return g.lookUpFixed(at, out)
	}
	if name == "." || name == ".." {
		return g.status(g.lookUpHandle(in.NodeId, name, out), in.NodeId, "")
	}
	err := g.replyWithEntry(entry{in.NodeId, name}, out, func() (fsproto.Attr, error) { return g.pin(g.nodes.handle(in.NodeId), name) })
	if errors.Is(err, fs.ErrNotExist) { // node 0 lets the kernel cache the name's absence
		*out = fuse.EntryOut{}
		out.SetEntryTimeout(cacheTimeout)
		return fuse.OK
	}
	return g.status(err, in.NodeId, name)
}

// create makes a file for the caller, with the ACLs that the file inherits from its directory. An empty name makes an unnamed file.
func (g *gateway) create(in *fuse.InHeader, name string, spec fsproto.NewFile, umask uint32, out *fuse.EntryOut) fuse.Status {
	spec.Owned, spec.UID, spec.GID = true, in.Uid, in.Gid
	inherited, err := g.inherit(in.NodeId, &spec.Mode, fsproto.Mode(umask))
	if err != nil {
		return g.status(err, in.NodeId, name)
	}
	defer func() { g.nodes.noteChange(out.NodeId) }()
	return g.status(g.replyWithEntry(entry{in.NodeId, name}, out, func() (attr fsproto.Attr, err error) {
		if name == "" {
			attr, err = g.createUnnamed(in.NodeId, spec)
		} else {
			var made fsproto.Affected
			if err = g.call(fsproto.OpCreate, &fsproto.CreateRequest{Place: g.place(in.NodeId, name), New: spec, Pin: true}, &made); err == nil {
				g.attrCache.put(made.Directory, fsproto.Attr{})
			}
			attr = made.File
		}
		for i := 0; err == nil && i < len(inherited); i++ {
			request := fsproto.SetXattrRequest{Place: fsproto.Place{Handle: fsproto.PinnedHandle(attr.File)}, Xattr: inherited[i]}
			if attr.HasXattrs, err = true, g.call(fsproto.OpSetXattr, &request, nil); err != nil {
				_ = g.call(fsproto.OpRemove, new(g.place(in.NodeId, name)), &fsproto.Affected{}) // without its ACL, the file's mode could grant too much
				g.unpinSoon(fsproto.Unpin{File: attr.File, Count: 1})
			}
		}
		return attr, err
	}), in.NodeId, name)
}

func (g *gateway) createUnnamed(directory uint64, spec fsproto.NewFile) (attr fsproto.Attr, err error) {
	err = g.onLane(func(l *lane) error {
		var opened fsproto.Opened
		err := l.Call(fsproto.OpOpen, &fsproto.OpenRequest{Place: g.place(directory, ""), Flags: fsproto.OpenUnnamed, New: spec}, &opened)
		if err == nil {
			attr, err = l.pinAndClose(opened.Handle)
		}
		return err
	})
	return attr, err
}

func withKind(kind fsproto.Mode, mode uint32) fsproto.NewFile {
	return fsproto.NewFile{Mode: kind | fsproto.Mode(mode)&fsproto.PermissionMask}
}

func (g *gateway) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	out.OpenFlags = fuse.FOPEN_KEEP_CACHE
	return g.create(&in.InHeader, name, withKind(fsproto.KindRegular, in.Mode), in.Umask, &out.EntryOut)
}

func (g *gateway) Tmpfile(cancel <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	return g.Create(cancel, in, "", out)
}

func (g *gateway) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return g.create(&in.InHeader, name, fsproto.NewFile{Mode: fsproto.Mode(in.Mode), Device: uint64(in.Rdev)}, in.Umask, out)
}

func (g *gateway) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return g.create(&in.InHeader, name, withKind(fsproto.KindDirectory, in.Mode), in.Umask, out)
}

func (g *gateway) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return g.create(in, name, fsproto.NewFile{Mode: fsproto.KindSymlink | 0o777, Target: target}, 0, out)
}

func (g *gateway) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	var target fsproto.Text
	err := g.call(fsproto.OpReadLink, new(g.place(in.NodeId, "")), &target)
	return []byte(target), g.status(err, in.NodeId, "")
}

func (g *gateway) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	from := g.place(in.Oldnodeid, "")
	return g.status(g.replyWithEntry(entry{in.NodeId, name}, out, func() (fsproto.Attr, error) {
		if err := g.call(fsproto.OpLink, &fsproto.MoveRequest{From: from, To: g.place(in.NodeId, name)}, nil); err != nil {
			return fsproto.Attr{}, err
		}
		return g.pin(from.Handle, "")
	}), in.NodeId, name)
}

// changeNames makes a call that changes names. If the call succeeds, follow updates the table.
func (g *gateway) changeNames(op ipc.Op, request, reply ipc.Message, at entry, follow func()) fuse.Status {
	g.lookups.RLock()
	defer g.lookups.RUnlock()
	err := g.call(op, request, reply)
	if err == nil {
		follow()
		g.reviewDropped(0)
	}
	return g.status(err, at.parent, at.name)
}

func (g *gateway) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	at := entry{in.NodeId, name}
	if g.isFixed(at) {
		return fuse.EBUSY
	}
	var removed fsproto.Affected
	return g.changeNames(fsproto.OpRemove, new(g.place(in.NodeId, name)), &removed, at, func() {
		g.nodes.remove(at)
		g.attrCache.put(removed.Directory, removed.File)
	})
}

// Rmdir relies on the kernel having checked the kind of file.
func (g *gateway) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return g.Unlink(cancel, in, name)
}

func (g *gateway) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	onConflict, known := map[uint32]fsproto.OnConflict{
		0: fsproto.Replace, unix.RENAME_NOREPLACE: fsproto.Refuse, unix.RENAME_EXCHANGE: fsproto.Exchange,
	}[in.Flags&^unix.RENAME_WHITEOUT]
	if !known {
		return fuse.EINVAL
	}
	from, to := entry{in.NodeId, oldName}, entry{in.Newdir, newName}
	if g.isFixed(from, to) {
		return fuse.EBUSY
	}
	request := fsproto.MoveRequest{From: g.place(in.NodeId, oldName), To: g.place(in.Newdir, newName), OnConflict: onConflict}
	op, message := fsproto.OpRename, ipc.Message(&request)
	if in.Flags&unix.RENAME_WHITEOUT != 0 {
		op, message = fsproto.OpRenameLeaving, &fsproto.LeavingRequest{MoveRequest: request, New: fsproto.NewFile{Mode: fsproto.KindCharDevice, Owned: true, UID: in.Uid, GID: in.Gid}}
	}
	return g.changeNames(op, message, nil, from, func() {
		g.nodes.rename(from, to, onConflict == fsproto.Exchange)
		g.nodes.noteChange(to.parent)
	})
}
