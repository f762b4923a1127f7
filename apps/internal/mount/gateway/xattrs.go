package gateway

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// xattrs makes no call for a file that has no extended attributes. The kernel asks often for capabilities and ACLs.
func (g *gateway) xattrs(id uint64) (xattrs fsproto.Xattrs, err error) {
	if g.nodes.get(id).hasXattrs {
		err = g.call(fsproto.OpXattrs, new(g.place(id, "")), &xattrs)
	}
	return xattrs, err
}

func (g *gateway) xattr(id uint64, name string) ([]byte, error) {
	xattrs, err := g.xattrs(id)
	if i := slices.IndexFunc(xattrs, func(x fsproto.Xattr) bool { return x.Name == name }); i >= 0 {
		return xattrs[i].Value, nil
	}
	if err == nil {
		err = syscall.ENODATA
	}
	return nil, err
}

func (g *gateway) setXattr(id uint64, name string, value []byte) error {
	if len(value) > fsproto.MaxXattrBytes {
		return syscall.ENOSPC
	}
	g.nodes.noteXattrs(id)
	return g.call(fsproto.OpSetXattr, &fsproto.SetXattrRequest{Place: g.place(id, ""), Xattr: fsproto.Xattr{Name: name, Value: value}}, nil)
}

// removeXattr succeeds for an ACL that is not there.
func (g *gateway) removeXattr(id uint64, name string) error {
	err := error(syscall.ENODATA)
	if g.nodes.get(id).hasXattrs {
		err = g.call(fsproto.OpSetXattr, &fsproto.SetXattrRequest{Place: g.place(id, ""), Xattr: fsproto.Xattr{Name: name}, Remove: true}, nil)
	}
	if errors.Is(err, syscall.ENODATA) && (name == accessACL || name == defaultACL) {
		return nil
	}
	return err
}

func (g *gateway) answerBytes(id uint64, value, out []byte, err error) (uint32, fuse.Status) {
	if err == nil && copy(out, value) < len(value) {
		err = syscall.ERANGE
	}
	return uint32(len(value)), g.status(err, id, "")
}

// isKnownNamespace reports whether ext4 would accept the name of an extended attribute.
func isKnownNamespace(name string) bool {
	space, _, _ := strings.Cut(name, ".")
	return slices.Contains([]string{"user", "trusted", "security"}, space) && name != space || name == accessACL || name == defaultACL
}

func (g *gateway) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, out []byte) (uint32, fuse.Status) {
	if !isKnownNamespace(name) {
		return 0, fuse.Status(syscall.EOPNOTSUPP)
	}
	if name == fileCapabilities && len(out) == 0 && g.isRefusingWrites() {
		return 1, fuse.OK
	}
	value, err := g.xattr(in.NodeId, name)
	return g.answerBytes(in.NodeId, value, out, err)
}

func (g *gateway) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, out []byte) (uint32, fuse.Status) {
	xattrs, err := g.xattrs(in.NodeId)
	var names []byte
	for _, xattr := range xattrs {
		if in.Uid == 0 || !strings.HasPrefix(xattr.Name, "trusted.") {
			names = append(append(names, xattr.Name...), 0)
		}
	}
	return g.answerBytes(in.NodeId, names, out, err)
}

func (g *gateway) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	if !isKnownNamespace(name) {
		return fuse.Status(syscall.EOPNOTSUPP)
	}
	if in.Flags != 0 { // the kernel holds the inode's lock, so no other user of the mount changes the attribute meanwhile
		switch _, err := g.xattr(in.NodeId, name); {
		case err == nil && in.Flags&unix.XATTR_CREATE != 0:
			return fuse.Status(syscall.EEXIST)
		case err != nil && (in.Flags&unix.XATTR_REPLACE != 0 || !errors.Is(err, syscall.ENODATA)):
			return g.status(err, in.NodeId, "")
		}
	}
	if name == accessACL {
		return g.status(g.setAccessACL(in, value), in.NodeId, "")
	}
	return g.status(g.setXattr(in.NodeId, name, value), in.NodeId, "")
}

func (g *gateway) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if !isKnownNamespace(name) {
		return fuse.Status(syscall.EOPNOTSUPP)
	}
	err := g.removeXattr(in.NodeId, name)
	if name == fileCapabilities && errors.Is(err, syscall.ENODATA) {
		err = cmp.Or(g.admit(), err)
	}
	return g.status(err, in.NodeId, "")
}
