package gateway

import (
	"encoding/binary"
	"errors"
	"slices"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// The kernel enforces POSIX ACLs. The gateway must keep the mode in step with them, and let new files inherit them; see acl(5).
const (
	accessACL  = "system.posix_acl_access"
	defaultACL = "system.posix_acl_default"

	aclHeaderSize = 4
	aclEntrySize  = 8 // tag (2), permissions (2), id (4)

	tagOwner = 0x01
	tagGroup = 0x04
	tagMask  = 0x10
	tagOther = 0x20
)

// An acl is an ACL as it is stored in its extended attribute.
type acl []byte

// modeEntries returns the three permission entries that correspond to a mode's bits, in the order other, group, owner.
func (a acl) modeEntries() (permissions [3]*byte, err error) {
	for at := aclHeaderSize; at+aclEntrySize <= len(a); at += aclEntrySize {
		switch binary.LittleEndian.Uint16(a[at:]) {
		case tagOther:
			permissions[0] = &a[at+2]
		case tagGroup, tagMask: // the mask comes later, and takes the group's place
			permissions[1] = &a[at+2]
		case tagOwner:
			permissions[2] = &a[at+2]
		}
	}
	if slices.Contains(permissions[:], nil) {
		err = syscall.EINVAL
	}
	return permissions, err
}

// reconcile sets both the ACL's and the mode's permissions to the result of combine.
func (a acl) reconcile(mode *fsproto.Mode, combine func(ofACL, ofMode byte) byte) error {
	permissions, err := a.modeEntries()
	for i := 0; err == nil && i < len(permissions); i++ {
		*permissions[i] = combine(*permissions[i]&7, byte(*mode>>(3*i))&7)
		*mode = *mode&^(7<<(3*i)) | fsproto.Mode(*permissions[i])<<(3*i)
	}
	return err
}

// isExtended is false for an ACL with only the three entries that every ACL has.
func (a acl) isExtended() bool { return len(a) > aclHeaderSize+3*aclEntrySize }

// inherit applies a directory's default ACL to a new file's mode, or else the
// umask, and returns the extended attributes that the file is to have.
func (g *gateway) inherit(directory uint64, mode *fsproto.Mode, umask fsproto.Mode) (xattrs fsproto.Xattrs, err error) {
	if mode.Kind() == fsproto.KindSymlink {
		return nil, nil
	}
	defaults, err := g.xattr(directory, defaultACL)
	if errors.Is(err, syscall.ENODATA) {
		*mode &^= umask & 0o777
		return nil, nil
	}
	access := acl(slices.Clone(defaults))
	if err == nil {
		err = access.reconcile(mode, func(ofACL, ofMode byte) byte { return ofACL & ofMode })
	}
	if access.isExtended() {
		xattrs = append(xattrs, fsproto.Xattr{Name: accessACL, Value: access})
	}
	if mode.Kind() == fsproto.KindDirectory {
		xattrs = append(xattrs, fsproto.Xattr{Name: defaultACL, Value: defaults})
	}
	return xattrs, err
}

// chmodACL makes a file's ACL, if it has one, agree with a new mode.
func (g *gateway) chmodACL(id uint64, mode fsproto.Mode) error {
	access, err := g.xattr(id, accessACL)
	if errors.Is(err, syscall.ENODATA) {
		return nil
	}
	if err == nil {
		err = acl(access).reconcile(&mode, func(_, ofMode byte) byte { return ofMode })
	}
	if err != nil {
		return err
	}
	return g.setXattr(id, accessACL, access)
}

func (g *gateway) setAccessACL(in *fuse.SetXAttrIn, access acl) error {
	attr, err := g.stat(in.NodeId)
	if err == nil {
		err = access.reconcile(&attr.Mode, func(ofACL, _ byte) byte { return ofACL })
	}
	if err != nil {
		return err
	}
	isOutsideGroup := in.SetXAttrFlags&fuse.SETXATTR_ACL_KILL_SGID != 0
	if g.pool.offered.Load()&fuse.CAP_SETXATTR_EXT == 0 { // before Linux 5.13, which hides the caller's other groups
		isOutsideGroup = in.Uid != 0 && in.Gid != attr.GID
	}
	if isOutsideGroup {
		attr.Mode &^= syscall.S_ISGID
	}
	if access.isExtended() {
		err = g.setXattr(in.NodeId, accessACL, access)
	} else {
		err = g.removeXattr(in.NodeId, accessACL)
	}
	if err != nil {
		return err
	}
	_, err = g.setAttr(in.NodeId, fsproto.SetPermissions, attr)
	return err
}
