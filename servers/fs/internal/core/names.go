package core

import (
	"cmp"
	"fmt"
	"syscall"

	"github.com/trustedfs/trustedfs/servers/internal/volume"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

var errTooManyLinks = volume.Limit(syscall.EMLINK, "a file can have at most 2^31 names")

// attach links the inode in under the name at, which must be free.
func (t *tx) attach(at site, in *inode) error {
	if at.Slash && !in.isDirectory() {
		return syscall.ENOTDIR
	}
	t.touch(in)
	counted := in
	if in.isDirectory() {
		if err := t.nest(in, at.Directory); err != nil {
			return err
		}
		in.Links, counted = max(in.Links, 2), at.Directory // its ".." is a link to the parent
	}
	if counted.Links++; counted.Links > fsproto.MaxLinks {
		return errTooManyLinks
	}
	return t.addEntry(at.Directory, at.Name, in)
}

// nest puts a directory below another, unless that makes a loop or too deep a tree.
func (t *tx) nest(directory, parent *inode) (err error) {
	directory.parent = parent.File
	for height := directory.height + 1; err == nil; height++ {
		switch {
		case !parent.isDirectory():
			return fmt.Errorf("%w: directory %x was lost", ipc.ErrIntegrity, parent.File)
		case parent == directory:
			return syscall.EINVAL
		case height > fsproto.MaxDepth:
			return volume.ErrTooDeep
		case height > parent.height:
			t.change(parent)
			parent.height = height
		}
		if parent.File == volume.RootDirectory {
			return nil
		}
		parent, err = t.inode(parent.parent)
	}
	return err
}

// detach removes a name, and leaves its file to the caller.
func (t *tx) detach(at site) error {
	t.touch(at.File)
	if !at.File.isDirectory() {
		at.File.Links--
	} else if at.Directory.Links--; at.Directory.Links == 2 {
		at.Directory.height = 0
	}
	return t.removeEntry(at.Directory, at.Name)
}

// unlink removes a name. With the last name, it frees the file too, unless the file is open.
func (t *tx) unlink(at site) error {
	if at.File.entries > 0 {
		return syscall.ENOTEMPTY
	}
	if err := t.identify(&t.op.victim, at.File); err != nil {
		return err
	}
	if err := t.detach(at); err != nil {
		return err
	}
	if at.File.isDirectory() {
		at.File.Links = 0
	}
	switch {
	case at.File.Links > 0:
		return nil
	case t.op.keptOpen || t.v.opened[at.File.File].handles > 0:
		t.op.keptOpen = true
		return t.setOrphaned(at.File, true)
	}
	return t.free(at.File)
}

// vacate frees the name at, so that the inode in can take it.
func (t *tx) vacate(at site, in *inode, onConflict fsproto.OnConflict) error {
	switch {
	case at.File == nil:
		return nil
	case onConflict != fsproto.Replace:
		return syscall.EEXIST
	case at.File.isDirectory() && !in.isDirectory():
		return syscall.EISDIR
	case !at.File.isDirectory() && in.isDirectory():
		return syscall.ENOTDIR
	}
	return t.unlink(at)
}

// newFile makes a file that has no name yet.
func (t *tx) newFile(directory *inode, spec fsproto.NewFile) (*inode, error) {
	if !spec.Mode.Valid() || spec.Target != "" && spec.Mode.Kind() != fsproto.KindSymlink {
		return nil, syscall.EINVAL
	}
	in, err := t.allocate(spec.Mode)
	if err != nil {
		return nil, err
	}
	in.UID, in.GID = directory.UID, directory.GID
	switch inherited := directory.Mode & syscall.S_ISGID; {
	case !spec.Owned:
	case inherited == 0:
		in.UID, in.GID = spec.UID, spec.GID
	case in.isDirectory():
		in.UID, in.Mode = spec.UID, in.Mode|inherited
	default:
		in.UID = spec.UID
	}
	switch spec.Mode.Kind() {
	case fsproto.KindRegular:
		if in.Plaintext = spec.Plaintext; in.Plaintext && spec.Scheme > fsproto.Merkle {
			err = volume.Limit(syscall.EINVAL, "a plaintext file needs the integrity scheme merkle")
		} else if !in.Plaintext {
			err = t.setScheme(in, cmp.Or(spec.Scheme, directory.Scheme))
		}
	case fsproto.KindDirectory:
		err = t.setScheme(in, cmp.Or(spec.Scheme, directory.Scheme))
	case fsproto.KindSymlink:
		err = t.setTarget(in, spec.Target)
	case fsproto.KindCharDevice, fsproto.KindBlockDevice:
		in.Device = spec.Device
	default:
	}
	return in, err
}

func (t *tx) createFile(op *operation) (in *inode, err error) {
	op.at.Follow = op.at.Follow && op.kind == opCreateUnnamed
	at, err := t.resolve(&op.at)
	switch {
	case err != nil:
	case op.kind == opCreateUnnamed:
		in, err = t.createUnnamed(at.File, op.spec)
	case at.File != nil:
		err = syscall.EEXIST
	default:
		if in, err = t.newFile(at.Directory, op.spec); err == nil {
			err = t.attach(at, in)
		}
	}
	if err != nil {
		return nil, err
	}
	op.spec.Scheme = in.Scheme // a repair may have to make the file without its directory
	return in, t.identify(&op.file, in)
}

func (t *tx) remove(op *operation) error {
	at, err := t.named(&op.at)
	if err != nil || at.File == nil {
		return cmp.Or(err, error(syscall.ENOENT))
	}
	return t.unlink(at)
}

func (t *tx) link(op *operation) error {
	in, err := t.existing(&op.at)
	if err != nil {
		return err
	}
	at, err := t.named(&op.to)
	switch {
	case err != nil:
		return err
	case in.isDirectory():
		return syscall.EPERM
	case at.File == in && op.onConflict == fsproto.Replace:
		return nil
	case in.Links == 0:
		if err := t.setOrphaned(in, false); err != nil {
			return err
		}
	}
	if err := t.vacate(at, in, op.onConflict); err != nil {
		return err
	}
	return t.attach(at, in)
}

func (t *tx) rename(op *operation) error {
	source, err := t.named(&op.at)
	if err != nil {
		return err
	}
	target, err := t.named(&op.to)
	switch {
	case err != nil:
		return err
	case source.File == nil || target.File == nil && op.onConflict == fsproto.Exchange:
		return syscall.ENOENT
	case source.File == target.File && op.onConflict != fsproto.Refuse:
		return nil
	}
	if err := t.identify(&op.file, source.File); err != nil {
		return err
	}
	if op.onConflict == fsproto.Exchange {
		return t.exchange(source, target)
	}
	if err := t.vacate(target, source.File, op.onConflict); err != nil {
		return err
	}
	if err := t.attach(target, source.File); err != nil {
		return err
	}
	return t.detach(source)
}

func (t *tx) exchange(a, b site) error {
	if err := t.identify(&t.op.victim, b.File); err != nil {
		return err
	}
	for _, at := range []site{a, b} {
		if err := t.detach(at); err != nil {
			return err
		}
	}
	if err := t.attach(a, b.File); err != nil {
		return err
	}
	return t.attach(b, a.File)
}
