package core

import (
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

var errTooManyLinks = limitError(syscall.EMLINK, "a file can have at most 2^31 names")

// attach gives in the free name at.
func (t *tx) attach(at site, in *inode) error {
	if at.slash && !in.isDirectory() {
		return syscall.ENOTDIR
	}
	t.touch(in)
	counted := in
	if in.isDirectory() {
		if err := t.nest(in, at.directory); err != nil {
			return err
		}
		in.Links, counted = max(in.Links, 2), at.directory // its ".." is a link to the parent
	}
	if counted.Links++; counted.Links > fsproto.MaxLinks {
		return errTooManyLinks
	}
	return t.addEntry(at.directory, at.name, in)
}

// nest puts a directory below another, unless that makes a loop or too deep a tree.
func (t *tx) nest(directory, parent *inode) (err error) {
	directory.parent = parent.File
	for height := directory.height + 1; err == nil; height++ {
		switch {
		case parent == directory:
			return syscall.EINVAL
		case height > fsproto.MaxDepth:
			return errTooDeep
		case height > parent.height:
			t.change(parent)
			parent.height = height
		}
		if parent.File == RootDirectory {
			return nil
		}
		parent, err = t.inode(parent.parent)
	}
	return err
}

// detach takes away a name, and leaves its file to the caller.
func (t *tx) detach(at site) error {
	t.touch(at.file)
	if !at.file.isDirectory() {
		at.file.Links--
	} else if at.directory.Links--; at.directory.Links == 2 {
		at.directory.height = 0
	}
	return t.removeEntry(at.directory, at.name)
}

// unlink takes away a name, and the file with its last one.
func (t *tx) unlink(at site) error {
	if at.file.entries > 0 {
		return syscall.ENOTEMPTY
	}
	if err := t.detach(at); err != nil {
		return err
	}
	if at.file.isDirectory() {
		at.file.Links = 0
	}
	switch {
	case at.file.Links > 0:
		return nil
	case t.v.opened[at.file.File].handles > 0:
		return t.setOrphaned(at.file, true)
	}
	return t.free(at.file)
}

// vacate frees the name at for in.
func (t *tx) vacate(at site, in *inode, onConflict fsproto.OnConflict) error {
	switch {
	case at.file == nil:
		return nil
	case onConflict != fsproto.Replace:
		return syscall.EEXIST
	case at.file.isDirectory() && !in.isDirectory():
		return syscall.EISDIR
	case !at.file.isDirectory() && in.isDirectory():
		return syscall.ENOTDIR
	}
	return t.unlink(at)
}

// newFile makes a file that has no name yet.
func (t *tx) newFile(directory *inode, spec fsproto.NewFile) (*inode, error) {
	if !spec.Mode.Valid() {
		return nil, syscall.EINVAL
	}
	in, err := t.allocate(spec.Mode)
	if err != nil {
		return nil, err
	}
	in.UID, in.GID = directory.UID, directory.GID
	switch spec.Mode.Kind() {
	case fsproto.KindRegular:
		in.Plaintext = spec.Plaintext
	case fsproto.KindSymlink:
		err = t.setTarget(in, spec.Target)
	case fsproto.KindCharDevice, fsproto.KindBlockDevice:
		in.Device = spec.Device
	default:
	}
	return in, err
}

func (t *tx) createAt(at site, spec fsproto.NewFile) (*inode, error) {
	if at.file != nil {
		return nil, syscall.EEXIST
	}
	in, err := t.newFile(at.directory, spec)
	if err != nil {
		return nil, err
	}
	return in, t.attach(at, in)
}

// Create makes a file of any kind.
func (v *Volume) Create(place Place, spec fsproto.NewFile) (attr fsproto.Attr, err error) {
	place.Follow = false
	err = v.update(func(t *tx) error {
		at, err := t.resolve(place)
		if err != nil {
			return err
		}
		in, err := t.createAt(at, spec)
		if err == nil {
			attr = in.Attr
		}
		return err
	})
	return attr, err
}

// Remove removes the name of a file or of an empty directory.
func (v *Volume) Remove(place Place) error {
	return v.update(func(t *tx) error {
		at, err := t.named(place)
		if err != nil {
			return err
		}
		if at.file == nil {
			return syscall.ENOENT
		}
		return t.unlink(at)
	})
}

// Link gives a file another name, or an open file that has none its first.
func (v *Volume) Link(from, to Place, onConflict fsproto.OnConflict) error {
	return v.update(func(t *tx) error {
		in, err := t.existing(from)
		if err != nil {
			return err
		}
		at, err := t.named(to)
		switch {
		case err != nil:
			return err
		case in.isDirectory():
			return syscall.EPERM
		case at.file == in && onConflict == fsproto.Replace:
			return nil
		case in.Links == 0:
			if err := t.setOrphaned(in, false); err != nil {
				return err
			}
		}
		if err := t.vacate(at, in, onConflict); err != nil {
			return err
		}
		return t.attach(at, in)
	})
}

// Rename moves a file or a directory, in constant time.
func (v *Volume) Rename(from, to Place, onConflict fsproto.OnConflict) error {
	return v.update(func(t *tx) error {
		source, err := t.named(from)
		if err != nil {
			return err
		}
		target, err := t.named(to)
		switch {
		case err != nil:
			return err
		case source.file == nil || target.file == nil && onConflict == fsproto.Exchange:
			return syscall.ENOENT
		case source.file == target.file && onConflict != fsproto.Refuse:
			return nil
		case onConflict == fsproto.Exchange:
			return t.exchange(source, target)
		}
		if err := t.vacate(target, source.file, onConflict); err != nil {
			return err
		}
		if err := t.attach(target, source.file); err != nil {
			return err
		}
		return t.detach(source)
	})
}

func (t *tx) exchange(a, b site) error {
	for _, at := range []site{a, b} {
		if err := t.detach(at); err != nil {
			return err
		}
	}
	if err := t.attach(a, b.file); err != nil {
		return err
	}
	return t.attach(b, a.file)
}
