package core

import (
	"cmp"
	"syscall"

	"github.com/trustedfs/trustedfs/servers/internal/volume"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A Place is a path that starts at an open file.
type Place = volume.Place

type site = volume.Site[*inode]

// names shows a transaction's inodes to package volume.
type names struct{ *tx }

func (names) Kind(in *inode) fsproto.Mode         { return in.Mode.Kind() }
func (names) Number(in *inode) fsproto.FileNumber { return in.File }
func (names) IsRemoved(in *inode) bool            { return in.Links == 0 }

func (n names) Parent(in *inode) (*inode, error)              { return n.inode(in.parent) }
func (n names) LookUp(in *inode, name string) (*inode, error) { return n.lookUp(in, name) }
func (n names) Target(link *inode) (string, error)            { return n.target(link) }

// resolve looks up place, and shortens place to one step from an inode. The journal records only that step, so a replay
// reads no more than it must.
func (t *tx) resolve(place *Place) (site, error) {
	base, err := t.liveInode(place.Base)
	if err != nil {
		return site{}, err
	}
	at, err := volume.Resolve(names{t}, *place, base)
	switch {
	case err != nil:
	case at.Directory != nil:
		*place = Place{Base: at.Directory.File, Path: at.Name, Origin: place.Origin}
	default:
		*place = Place{Base: at.File.File, Origin: place.Origin}
	}
	return at, err
}

// existing returns the file at place.
func (t *tx) existing(place *Place) (*inode, error) {
	at, err := t.resolve(place)
	if err != nil || at.File == nil {
		return nil, cmp.Or(err, error(syscall.ENOENT))
	}
	*place = Place{Base: at.File.File, Origin: place.Origin}
	return at.File, nil
}

// viewFile is [Volume.view] for an operation on the file at place.
func (v *Volume) viewFile(place Place, run func(*tx, *inode) error) error {
	return v.view(func(t *tx) error {
		in, err := t.existing(new(place))
		if err != nil {
			return err
		}
		return run(t, in)
	})
}

// named resolves a place whose last name is to be made, moved or removed.
func (t *tx) named(place *Place) (site, error) {
	place.Follow = false
	at, err := t.resolve(place)
	if err == nil && at.Directory == nil {
		err = syscall.EINVAL
	}
	return at, err
}

func (t *tx) target(link *inode) (string, error) {
	if link.Size <= inlineSize {
		return string(link.inline[:link.Size]), nil
	}
	target, err := t.content(link)
	return string(target), err
}

func (t *tx) setTarget(link *inode, target string) error {
	if err := volume.CheckPath(target); err != nil {
		return err
	}
	if target == "" {
		return syscall.ENOENT
	}
	if len(target) > inlineSize {
		return t.write(link, 0, []byte(target))
	}
	link.Size = uint64(copy(link.inline[:], target))
	return nil
}

// ReadLink returns the target of a symbolic link.
func (v *Volume) ReadLink(place Place) (target string, err error) {
	err = v.viewFile(place, func(t *tx, link *inode) (err error) {
		if link.Mode.Kind() != fsproto.KindSymlink {
			return syscall.EINVAL
		}
		target, err = t.target(link)
		return err
	})
	return target, err
}
