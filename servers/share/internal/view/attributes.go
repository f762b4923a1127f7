package view

import (
	"cmp"
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

// attrOf gives a directory one link, which tells programs that its subdirectories are not counted.
func (s *Share) attrOf(n *node) fsproto.Attr {
	attr := fsproto.Attr{
		File: n.fileNumber(), Mode: n.Mode, UID: s.UID, GID: s.GID, Size: n.Size, Blocks: blocksIn(n.Size), Scheme: fsproto.Merkle,
		Accessed: n.Accessed, Modified: n.Modified, Changed: n.Changed, Created: n.Created, HasXattrs: len(n.Xattrs) > 0,
	}
	if n.isNamed() {
		attr.Links = 1
	}
	return attr
}

// Stat implements [volume.Volume].
func (s *Share) Stat(place volume.Place) (attr fsproto.Attr, err error) {
	err = s.view(func() error {
		n, err := s.existing(place)
		if err == nil {
			attr = s.attrOf(n)
		}
		return err
	})
	return attr, err
}

func (s *Share) writable(place volume.Place) (*node, error) {
	n, err := s.existing(place)
	if err != nil {
		return nil, err
	}
	return n, n.owningZone().checkWritable()
}

// SetAttr implements [volume.Volume]. It leaves out the owner, the group and the set-id bits.
func (s *Share) SetAttr(place volume.Place, fields fsproto.Fields, attr fsproto.Attr) (result fsproto.Attr, err error) {
	if fields&fsproto.SetScheme != 0 && attr.Scheme > fsproto.Merkle {
		return result, errOneScheme
	}
	err = s.update(place, ordinary, func() error {
		n, err := s.writable(place)
		if err != nil {
			return err
		}
		before := s.attrOf(n)
		after := before
		if err := volume.CopyFields(&after, fields&^(fsproto.SetUID|fsproto.SetGID), &attr); err != nil {
			return err
		}
		// A mount sets the times of each file that it has written once more, which must not make another version.
		if after.Mode &^= records.SetID; after != before {
			if after.Mode != before.Mode || after.Modified != before.Modified { // the other times are not worth a conflict
				if err := s.prepareToChange(n); err != nil {
					return err
				}
			}
			n.keepBase()
			if s.touch(n, fields&fsproto.SetModified != 0); fields&fsproto.SetChanged != 0 {
				n.Changed = after.Changed
			}
			n.Mode, n.Accessed, n.Modified = after.Mode, after.Accessed, after.Modified
		}
		result = s.attrOf(n)
		return nil
	})
	return result, err
}

// Xattrs implements [volume.Volume].
func (s *Share) Xattrs(place volume.Place) (xattrs fsproto.Xattrs, err error) {
	err = s.view(func() error {
		n, err := s.existing(place)
		if err == nil {
			xattrs = n.Xattrs
		}
		return err
	})
	return xattrs, err
}

// SetXattr implements [volume.Volume].
func (s *Share) SetXattr(place volume.Place, xattr fsproto.Xattr, remove bool) error {
	return s.update(place, ordinary, func() error {
		n, err := s.writable(place)
		if err != nil || !remove && !records.IsShareableXattr(xattr.Name) {
			return cmp.Or(err, volume.Limit(syscall.EOPNOTSUPP, "a share keeps only the extended attributes that begin with user."))
		}
		xattrs, err := volume.EditXattrs(n.Xattrs, xattr, remove)
		if err == nil {
			err = s.prepareToChange(n)
		}
		if err == nil {
			n.Xattrs = xattrs
			s.touch(n, false)
		}
		return err
	})
}
