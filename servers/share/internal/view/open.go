package view

import (
	"cmp"
	"slices"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

// OpenFile implements [volume.Volume].
func (s *Share) OpenFile(place volume.Place, flags fsproto.OpenFlags, spec fsproto.NewFile) (attr fsproto.Attr, err error) {
	run := func() error {
		n, err := s.open(place, flags, spec)
		if err == nil {
			attr = s.keepOpen(n)
		}
		return err
	}
	if flags&fsproto.OpenChanges != 0 {
		err = s.update(place, ordinary, run)
	} else {
		err = s.view(run)
	}
	return attr, err
}

func (s *Share) open(place volume.Place, flags fsproto.OpenFlags, spec fsproto.NewFile) (*node, error) {
	const createNew = fsproto.OpenCreate | fsproto.OpenExclusive
	spec.Mode = spec.Mode&fsproto.PermissionMask | fsproto.KindRegular
	place.Follow = place.Follow && flags&createNew != createNew
	at, err := s.resolve(place)
	switch {
	case err != nil:
		return nil, err
	case at.File == nil && (flags&fsproto.OpenCreate == 0 || flags&fsproto.OpenUnnamed != 0):
		return nil, syscall.ENOENT
	case flags&fsproto.OpenUnnamed != 0:
		return s.createUnnamed(at.File, spec)
	case at.File == nil && at.Slash:
		return nil, syscall.EISDIR
	case at.File == nil || flags&createNew == createNew:
		return s.createAt(at, spec)
	case flags&fsproto.OpenChanges != 0:
		return at.File, cmp.Or(at.File.checkRegular(), at.File.owningZone().checkWritable())
	}
	return at.File, nil
}

func (s *Share) newFileFrom(spec fsproto.NewFile) (*node, error) {
	spec.Mode &^= records.SetID
	switch isLink := spec.Mode.Kind() == fsproto.KindSymlink; {
	case !spec.Mode.Valid() || spec.Target != "" && !isLink:
		return nil, syscall.EINVAL
	case spec.Target == "" && isLink:
		return nil, syscall.ENOENT
	case !records.IsShareable(spec.Mode):
		return nil, volume.Limit(syscall.EPERM, "a share holds no devices")
	case spec.Plaintext || spec.Scheme > fsproto.Merkle:
		return nil, errOneScheme
	}
	n := s.newFile(spec.Mode)
	n.Target, n.Size, n.pending = spec.Target, uint64(len(spec.Target)), true
	return n, volume.CheckPath(spec.Target)
}

var errOneScheme = volume.Limit(syscall.EOPNOTSUPP, "the files of a share are all encrypted, under the scheme merkle")

// createUnnamed creates a file without a name. It also serves a member who may write only one file of the directory, so
// that they can replace that file.
func (s *Share) createUnnamed(directory *node, spec fsproto.NewFile) (*node, error) {
	if !directory.IsDirectory() {
		return nil, syscall.ENOTDIR
	}
	err := directory.owningZone().checkWritable()
	if err != nil && !slices.ContainsFunc(s.zones, func(z *zone) bool { return z.Signer != nil && strings.HasPrefix(z.Path, directory.path()+"/") }) {
		return nil, err
	}
	return s.newFileFrom(spec)
}

func (s *Share) createAt(at site, spec fsproto.NewFile) (*node, error) {
	if at.File != nil {
		return nil, syscall.EEXIST
	}
	to := name{at, s.dentryOf(at.Directory, at.Name)}
	n, err := s.newFileFrom(spec)
	if err := cmp.Or(err, to.parent.owningZone().checkWritable()); err != nil {
		return nil, err
	}
	if err := to.checkFits(n); err != nil {
		return nil, err
	}
	s.place(to, n)
	return n, nil
}

// Create implements [volume.Volume].
func (s *Share) Create(place volume.Place, spec fsproto.NewFile) (attr fsproto.Attr, err error) {
	place.Follow = false
	err = s.update(place, ordinary, func() error {
		at, err := s.resolve(place)
		if err != nil {
			return err
		}
		n, err := s.createAt(at, spec)
		if err == nil {
			attr = s.keepOpen(n)
		}
		return err
	})
	return attr, err
}

func (s *Share) keepOpen(n *node) fsproto.Attr {
	if n.fileNumber() != volume.RootDirectory {
		n.handles++
		s.opened[n.number] = n
	}
	return s.attrOf(n)
}

// Retain implements [volume.Volume].
func (s *Share) Retain(file fsproto.FileNumber) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if n := s.opened[file]; n != nil {
		n.handles++
	}
}

// Release implements [volume.Volume].
func (s *Share) Release(file fsproto.FileNumber) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.opened[file]
	if n == nil {
		return
	}
	if n.handles--; n.handles == 0 {
		if delete(s.opened, file); !n.isNamed() {
			s.dropPages(n, 0, volume.AtEnd)
		}
	}
}
