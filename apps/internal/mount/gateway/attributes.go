package gateway

import (
	"cmp"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

func (g *gateway) shownOwner(stored fuse.Owner) fuse.Owner {
	switch {
	case g.owner == nil:
		return stored
	case slices.Contains(g.owner.Groups, stored.Gid):
		return fuse.Owner{Uid: g.owner.UID, Gid: stored.Gid}
	}
	return fuse.Owner{Uid: g.owner.UID, Gid: g.owner.GID}
}

func (g *gateway) inheritOwner() error {
	fd, err := ipc.InheritedFD(gatewayproto.OwnerName)
	if err != nil {
		return nil // without the pipe, the mount shows the stored owners
	}
	defer fd.Close()
	encoded := make([]byte, fsproto.BlockSize)
	n, err := unix.Read(int(fd), encoded)
	g.owner = &gatewayproto.Owner{}
	return cmp.Or(err, ipc.Unmarshal(encoded[:max(n, 0)], g.owner))
}

func (g *gateway) kernelAttr(a *fsproto.Attr) fuse.Attr {
	return fuse.Attr{
		Ino: uint64(a.File), Size: a.Size, Blocks: a.Blocks * (fsproto.BlockSize / 512), Blksize: fsproto.BlockSize,
		Mode: uint32(a.Mode), Nlink: a.Links, Owner: g.shownOwner(fuse.Owner{Uid: a.UID, Gid: a.GID}), Rdev: uint32(a.Device),
		Atime: uint64(a.Accessed.Seconds), Atimensec: a.Accessed.Nanoseconds,
		Mtime: uint64(a.Modified.Seconds), Mtimensec: a.Modified.Nanoseconds,
		Ctime: uint64(a.Changed.Seconds), Ctimensec: a.Changed.Nanoseconds,
	}
}

func (g *gateway) stat(id uint64) (attr fsproto.Attr, err error) {
	err = g.call(fsproto.OpStat, new(g.place(id, "")), &attr)
	g.backlog.amend(&attr)
	return attr, err
}

func (g *gateway) isUnlinked(file fsproto.FileNumber) bool {
	var attr fsproto.Attr
	return g.call(fsproto.OpStat, &fsproto.Place{Handle: fsproto.PinnedHandle(file)}, &attr) == nil && attr.Links == 0
}

func (g *gateway) answerAttr(id uint64, attr *fsproto.Attr, err error, out *fuse.AttrOut) fuse.Status {
	if out.Attr = g.kernelAttr(attr); err == nil {
		g.nodes.noteAttr(id, attr)
	}
	out.SetTimeout(cacheTimeout)
	return g.status(err, id, "")
}

func (g *gateway) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	if in.NodeId >= firstPlaceholder {
		out.Attr = g.placeholderAttr(in.NodeId)
		return fuse.OK
	}
	if attr, known := g.attrCache.takeAttr(g.nodes.get(in.NodeId).file); known {
		g.backlog.amend(&attr)
		return g.answerAttr(in.NodeId, &attr, nil, out)
	}
	attr, err := g.stat(in.NodeId)
	return g.answerAttr(in.NodeId, &attr, err, out)
}

func (g *gateway) setAttr(id uint64, fields fsproto.Fields, attr fsproto.Attr) (result fsproto.Attr, err error) {
	if fields&fsproto.SetPermissions != 0 && isSetID(attr.Mode) {
		g.nodes.noteSetID(id)
	}
	err = g.call(fsproto.OpSetAttr, &fsproto.SetAttrRequest{Place: g.place(id, ""), Fields: fields, Attr: attr}, &result)
	return result, err
}

var settable = [...]struct {
	valid uint32
	field fsproto.Fields
}{
	{fuse.FATTR_MODE, fsproto.SetPermissions}, {fuse.FATTR_UID, fsproto.SetUID}, {fuse.FATTR_GID, fsproto.SetGID},
	{fuse.FATTR_ATIME, fsproto.SetAccessed}, {fuse.FATTR_MTIME, fsproto.SetModified}, {fuse.FATTR_CTIME, fsproto.SetChanged},
}

func (g *gateway) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	if in.NodeId >= firstPlaceholder {
		return fuse.EPERM
	}
	if attr, known := g.attrCache.setTimes(g.nodes.get(in.NodeId).file, in); known {
		return g.answerAttr(in.NodeId, &attr, nil, out)
	}
	var fields fsproto.Fields
	for _, s := range settable {
		if in.Valid&s.valid != 0 {
			fields |= s.field
		}
	}
	given := func(seconds uint64, nanoseconds, isNow uint32) fsproto.Time {
		if in.Valid&isNow != 0 {
			return fsproto.TimeOf(time.Now())
		}
		return fsproto.Time{Seconds: int64(seconds), Nanoseconds: nanoseconds}
	}
	attr := fsproto.Attr{
		Mode: fsproto.Mode(in.Mode), UID: in.Uid, GID: in.Gid, Accessed: given(in.Atime, in.Atimensec, fuse.FATTR_ATIME_NOW),
		Modified: given(in.Mtime, in.Mtimensec, fuse.FATTR_MTIME_NOW), Changed: given(in.Ctime, in.Ctimensec, 0),
	}
	if n := g.nodes.get(in.NodeId); isOfTimesOnly(in.Valid) && n.kind == fsproto.KindRegular {
		return g.writeBackTimes(&writeBack{node: in.NodeId, unique: in.Unique, file: n.file, times: new(attr)}, out)
	}
	var err error
	// The kernel sends a request that sets nothing when it only wants the set-id bits dropped, as for fallocate.
	if in.Valid&fuse.FATTR_KILL_SUIDGID != 0 || in.Valid&^(fuse.FATTR_CTIME|fuse.FATTR_FH) == 0 {
		err = g.dropSetID(in.NodeId)
	}
	if err == nil && in.Valid&fuse.FATTR_SIZE != 0 {
		err = g.truncate(in.NodeId, in.Size)
	}
	if err == nil && fields&fsproto.SetPermissions != 0 {
		err = g.chmodACL(in.NodeId, attr.Mode)
	}
	if err == nil {
		attr, err = g.setAttr(in.NodeId, fields, attr)
		// A full store lets a file be truncated, and refuses its times. The kernel must still learn of the size.
		if err != nil && in.Valid&fuse.FATTR_SIZE != 0 && fields&^(fsproto.SetModified|fsproto.SetChanged) == 0 {
			attr, err = g.stat(in.NodeId)
		}
	}
	if in.Valid&(fuse.FATTR_SIZE|fuse.FATTR_MODE|fuse.FATTR_UID|fuse.FATTR_GID) != 0 {
		g.invalidateAliases(in.NodeId)
	}
	return g.answerAttr(in.NodeId, &attr, err, out)
}

func (g *gateway) writeBackTimes(w *writeBack, out *fuse.AttrOut) fuse.Status {
	err := g.acceptWriteBack(w)
	if w.isKept {
		*out = fuse.AttrOut{Attr: g.nodes.lastAttr(w.node)} // valid for no time
		out.Owner = g.shownOwner(out.Owner)
		return g.status(err, w.node, "")
	}
	return g.answerAttr(w.node, &w.result, err, out)
}

func (g *gateway) StatFs(_ <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	const maxFiles = 1 << 32
	var space blockproto.Space
	var info fsproto.VolumeInfo
	err := g.call(fsproto.OpSpace, nil, &space)
	if err == nil {
		err = g.call(fsproto.OpVolume, nil, &info)
	}
	var disk blockproto.Disk
	if g.disk == nil || g.disk.Call(blockproto.OpDisk, nil, &disk) != nil || disk.Total == 0 {
		disk = blockproto.Disk{Total: space.Total, Free: space.Free, Available: space.Free}
	}
	*out = fuse.StatfsOut{
		Blocks: disk.Total, Bfree: disk.Free, Bavail: min(disk.Available, space.Free), Files: maxFiles, Ffree: maxFiles - info.Files,
		Bsize: fsproto.BlockSize, Frsize: fsproto.BlockSize, NameLen: fsproto.MaxName,
	}
	return g.status(err, in.NodeId, "")
}
