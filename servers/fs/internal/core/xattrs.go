//go:build !minimal

package core

import (
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

func (t *tx) xattrs(in *inode) (xattrs fsproto.Xattrs, err error) {
	if in.xattrs == 0 {
		return nil, nil
	}
	holder, err := t.xattrsFile(in)
	if err != nil {
		return nil, err
	}
	encoded, err := t.content(holder)
	if err != nil {
		return nil, err
	}
	err = ipc.Unmarshal(encoded, &xattrs)
	return xattrs, err
}

func (t *tx) storeXattrs(in *inode, xattrs fsproto.Xattrs) error {
	t.touch(in)
	if err := t.dropXattrs(in); err != nil || len(xattrs) == 0 {
		return err
	}
	holder, err := t.allocate(kindXattrs)
	if err != nil {
		return err
	}
	holder.Links, in.xattrs = 1, holder.File
	return t.write(holder, 0, ipc.Marshal(&xattrs))
}

// Xattrs returns a file's extended attributes.
func (v *Volume) Xattrs(place Place) (xattrs fsproto.Xattrs, err error) {
	err = v.viewFile(place, func(t *tx, in *inode) (err error) {
		xattrs, err = t.xattrs(in)
		return err
	})
	return xattrs, err
}

func (t *tx) setXattr(op *operation) error {
	in, err := t.existing(&op.at)
	if err != nil {
		return err
	}
	xattrs, err := t.xattrs(in)
	if err != nil {
		return err
	}
	if xattrs, err = volume.EditXattrs(xattrs, op.xattr, op.kind == opRemoveXattr); err != nil {
		return err
	}
	return t.storeXattrs(in, xattrs)
}

// SetXattr sets or removes an extended attribute.
func (v *Volume) SetXattr(place Place, xattr fsproto.Xattr, remove bool) error {
	if remove {
		return v.perform(operation{kind: opRemoveXattr, at: place, xattr: fsproto.Xattr{Name: xattr.Name}})
	}
	return v.perform(operation{kind: opSetXattr, at: place, xattr: xattr})
}
