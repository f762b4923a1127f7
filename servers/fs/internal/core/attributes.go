package core

import (
	"fmt"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

// Stat describes a file.
func (v *Volume) Stat(place Place) (attr fsproto.Attr, err error) {
	err = v.viewFile(place, func(_ *tx, in *inode) error {
		attr = in.Attr
		return nil
	})
	return attr, err
}

func (t *tx) setAttr(op *operation) (*inode, error) {
	in, err := t.existing(&op.at)
	if err != nil {
		return nil, err
	}
	t.touch(in)
	if err := volume.CopyFields(&in.Attr, op.fields, &op.attr); err != nil {
		return nil, err
	}
	if op.fields&fsproto.SetCreated != 0 {
		in.Created = op.attr.Created
	}
	if op.fields&fsproto.SetScheme != 0 {
		if !in.isDirectory() {
			return nil, syscall.ENOTDIR
		}
		err = t.setScheme(in, op.attr.Scheme)
	}
	return in, err
}

// setScheme sets a file's scheme. During a replay, the server need not have been built with the scheme.
func (t *tx) setScheme(in *inode, scheme fsproto.Scheme) error {
	if in.Scheme = max(scheme, fsproto.Merkle); t.v.replaying {
		return nil
	}
	return t.v.keys.Require(scheme)
}

// xattrsFile returns the inode that holds a file's extended attributes. It refuses an inode that another file has
// reused.
func (t *tx) xattrsFile(in *inode) (*inode, error) {
	holder, err := t.inode(in.xattrs)
	if err == nil && holder.Mode != kindXattrs {
		return nil, fmt.Errorf("%w: the extended attributes of file %x were lost", ipc.ErrIntegrity, in.File)
	}
	return holder, err
}

func (t *tx) dropXattrs(in *inode) error {
	if in.xattrs == 0 {
		return nil
	}
	holder, err := t.xattrsFile(in)
	if err != nil {
		return err
	}
	t.change(in)
	in.xattrs = 0
	return t.free(holder)
}
