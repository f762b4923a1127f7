package front

import (
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

// The calls that go straight to the volume once their place is checked.

func (s *session) stat(r *fsproto.Place) (ipc.Message, error) {
	place, err := s.place(*r, toRead)
	if err != nil {
		return nil, err
	}
	attr, err := s.volume().Stat(place)
	return &attr, err
}

func (s *session) readDir(r *fsproto.Range) (ipc.Message, error) {
	place, err := s.place(fsproto.Place{Handle: r.Handle}, toRead)
	if err != nil {
		return nil, err
	}
	listing, err := s.volume().ReadDir(place, r.Offset)
	return &listing, err
}

func (s *session) readLink(r *fsproto.Place) (ipc.Message, error) {
	place, err := s.place(*r, toRead)
	if err != nil {
		return nil, err
	}
	target, err := s.volume().ReadLink(place)
	return new(fsproto.Text(target)), err
}

func (s *session) xattrs(r *fsproto.Place) (ipc.Message, error) {
	place, err := s.place(*r, toRead)
	if err != nil {
		return nil, err
	}
	xattrs, err := s.volume().Xattrs(place)
	return &xattrs, err
}

func (s *session) create(r *fsproto.CreateRequest) (ipc.Message, error) {
	place, err := s.place(r.Place, toChange)
	if err != nil {
		return nil, err
	}
	if r.Pin {
		if err := s.cache.checkRoom(1); err != nil {
			return nil, err
		}
	}
	attr, err := s.volume().Create(place, r.New)
	switch {
	case err != nil:
	case r.Pin:
		s.cache.add(s.adopt(attr.File))
	default:
		s.volume().Release(attr.File)
	}
	return &fsproto.Affected{File: attr, Directory: s.statForCache(volume.Place{Scope: place.Scope, Base: place.Base})}, err
}

// statForCache spares a client that caches the call that it would make next.
func (s *session) statForCache(place volume.Place) (attr fsproto.Attr) {
	if s.cache != nil {
		attr, _ = s.volume().Stat(place) // without it, the client asks
	}
	return attr
}

func (s *session) move(r *fsproto.MoveRequest, do func(from, to volume.Place, onConflict fsproto.OnConflict) error) error {
	from, err := s.place(r.From, toChange)
	if err != nil {
		return err
	}
	to, err := s.place(r.To, toChange)
	if err != nil {
		return err
	}
	return do(from, to, r.OnConflict)
}

func (s *session) remove(r *fsproto.Place) (ipc.Message, error) {
	place, err := s.place(*r, toChange)
	if err != nil {
		return nil, err
	}
	affected := &fsproto.Affected{File: s.statForCache(place)}
	err = s.volume().Remove(place)
	affected.Directory = s.statForCache(volume.Place{Scope: place.Scope, Base: place.Base})
	return affected, err
}

func (s *session) setAttr(r *fsproto.SetAttrRequest) (ipc.Message, error) {
	place, err := s.place(r.Place, toChange)
	if err != nil {
		return nil, err
	}
	attr, err := s.volume().SetAttr(place, r.Fields, r.Attr)
	return &attr, err
}

func (s *session) setXattr(r *fsproto.SetXattrRequest) (ipc.Message, error) {
	place, err := s.place(r.Place, toChange)
	if err != nil {
		return nil, err
	}
	return nil, s.volume().SetXattr(place, r.Xattr, r.Remove)
}
