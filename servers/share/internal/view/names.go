package view

import (
	"cmp"
	"errors"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

var errHoldsGrants = volume.Limit(syscall.EBUSY, "a path below it has or had grants, so only the owner's 'tfs share mv' or 'tfs share rm' can move or remove it")

// checkFits checks that n may take this name. Call it before place.
func (at name) checkFits(n *node) error {
	switch {
	case at.Slash && !n.IsDirectory():
		return syscall.ENOTDIR
	case n.IsDirectory() && n.parent == nil && at.depth() > fsproto.MaxDepth: // checkMovable sees to one that has a name
		return volume.ErrTooDeep
	}
	return nil
}

// place gives n a free name.
func (s *Share) place(at name, n *node) {
	s.attach(at.parent, at.key, n)
	n.pending, n.base, n.Changed = true, nil, now()
	s.noteEdit(at)
}

// unlink takes a name away, if it has a file.
func (s *Share) unlink(at name) {
	n := at.File
	if n == nil {
		return
	}
	if !n.IsDirectory() && (!n.pending || n.base != nil) {
		at.parent.noteRemoved(at.key, cmp.Or(n.base, new(n.Entry)))
	}
	s.detach(n)
	s.noteEdit(at)
}

func (s *Share) noteEdit(at name) {
	if at.parent.markDirty(); at.parent == at.Directory {
		at.Directory.Modified, at.Directory.Changed = now(), now()
	}
}

// checkRemovable checks that a directory is empty. It ignores the zones below the directory only if they are to end
// with it.
func (s *Share) checkRemovable(n *node, endsGrants bool) error {
	if !n.IsDirectory() {
		return nil
	}
	listing, err := s.list(n)
	switch {
	case err != nil:
		return err
	case len(listing) > 0:
		return syscall.ENOTEMPTY
	case s.zonePathsIn(n) != nil && !endsGrants:
		return errHoldsGrants
	}
	return nil
}

// checkReplaces checks that n may take the place of at's file, if there is one.
func (s *Share) checkReplaces(at name, n *node, onConflict fsproto.OnConflict) error {
	switch {
	case at.File == nil:
	case onConflict != fsproto.Replace:
		return syscall.EEXIST
	case at.File.IsDirectory() && !n.IsDirectory():
		return syscall.EISDIR
	case !at.File.IsDirectory() && n.IsDirectory():
		return syscall.ENOTDIR
	default:
		if err := s.checkRemovable(at.File, false); err != nil {
			return err
		}
	}
	return at.checkFits(n)
}

// carries reports whether moving or removing a name is to change the policy.
func (s *Share) carries(at name) bool {
	return s.CarriesGrants && s.isOwner() && at.File != nil && slices.ContainsFunc(s.zones, func(z *zone) bool { return isAtOrBelow(z.Path, at.path()) })
}

// editName runs edit on a name, as a commit of its own if that changes the policy.
func (s *Share) editName(place volume.Place, kind changeKind, edit func(at name, carries bool) error) error {
	run := func(carries bool) error {
		at, err := s.writableName(place)
		if err != nil || at.File == nil {
			return cmp.Or(err, error(syscall.ENOENT))
		}
		return edit(at, carries)
	}
	return s.update(place, kind, func() error {
		if at, _ := s.writableName(place); !s.carries(at) {
			return run(false)
		}
		return s.commit(func() error { return run(true) })
	})
}

// Remove implements [volume.Volume].
func (s *Share) Remove(place volume.Place) error {
	return s.editName(place, alwaysAdmitted, func(at name, carries bool) error {
		// Only 'tfs share rm' gives up a damaged directory: to rmdir, one that has not arrived yet is not empty.
		if err := s.checkRemovable(at.File, carries); err != nil && (!s.CarriesGrants || at.File.children != nil || !errors.Is(err, ipc.ErrIntegrity)) {
			return err
		}
		if s.unlink(at); !carries {
			return nil
		}
		s.endZones(at.path())
		s.rebuildPolicy()
		return nil
	})
}

// Link implements [volume.Volume], for files that have never had a name.
func (s *Share) Link(from, to volume.Place, onConflict fsproto.OnConflict) error {
	return s.update(to, ordinary, func() error {
		n, err := s.existing(from)
		if err != nil {
			return err
		}
		at, err := s.writableName(to)
		if err == nil && n.owningZone() != nil {
			err = volume.Limit(syscall.EPERM, "a share has no hard links")
		}
		if err == nil {
			err = s.checkReplaces(at, n, onConflict)
		}
		if err == nil {
			s.unlink(at)
			s.place(at, n)
		}
		return err
	})
}

// Rename implements [volume.Volume].
func (s *Share) Rename(from, to volume.Place, onConflict fsproto.OnConflict) error {
	return s.editName(from, renaming, func(source name, carries bool) error {
		target, err := s.writableName(to)
		switch {
		case err != nil:
			return err
		case target.File == nil && onConflict == fsproto.Exchange:
			return syscall.ENOENT
		case source.File == target.File && onConflict != fsproto.Refuse:
			return nil
		case onConflict == fsproto.Exchange:
			return s.exchange(source, target)
		}
		if err := s.checkReplaces(target, source.File, onConflict); err != nil {
			return err
		}
		if err := s.checkMovable(source, target, carries); err != nil {
			return err
		}
		if carries {
			return s.carry(source, target)
		}
		return s.move(source, target)
	})
}

func (s *Share) checkMovable(source, target name, carries bool) error {
	switch {
	case isAtOrBelow(target.path(), source.path()):
		return syscall.EINVAL
	case source.File.IsDirectory() && s.zonePathsIn(source.File) != nil && !carries:
		return errHoldsGrants
	}
	return s.checkDepth(source.File, target.dentry)
}

func (s *Share) move(source, target name) error {
	if err := s.prepareToLeave(source.File, target.dentry); err != nil {
		return err
	}
	s.unlink(target)
	s.unlink(source)
	s.place(target, source.File)
	return nil
}

func (s *Share) exchange(a, b name) error {
	if err := cmp.Or(s.checkMovable(a, b, false), s.checkMovable(b, a, false), a.checkFits(b.File), b.checkFits(a.File)); err != nil {
		return err
	}
	if err := cmp.Or(s.prepareToLeave(a.File, b.dentry), s.prepareToLeave(b.File, a.dentry)); err != nil {
		return err
	}
	s.unlink(a)
	s.unlink(b)
	s.place(a, b.File)
	s.place(b, a.File)
	return nil
}

// prepareToLeave encrypts again what moves to another zone. Members who have its old keys may have no right to read
// there.
func (s *Share) prepareToLeave(n *node, target dentry) error {
	if n.owningZone() == target.parent.owningZone() {
		return nil
	}
	if err := s.rekey(n, everyEpoch, failOn); err != nil {
		return err
	}
	n.forgetHistory()
	n.parent.markDirty()
	return nil
}

// forgetHistory makes all below n this member's own, since commits count for each zone apart.
func (n *node) forgetHistory() {
	n.pending, n.base, n.dirty, n.Made, n.Summary = true, nil, n.IsDirectory(), nil, nil
	for _, child := range n.children {
		child.forgetHistory()
	}
}
