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

func (s *session) create(r *fsproto.CreateRequest) (ipc.Message, error) {
	place, err := s.place(r.Place, toChange)
	if err != nil {
		return nil, err
	}
	if r.Pin {
		return s.createPinned(place, r.New)
	}
	attr, err := s.volume().Create(place, r.New)
	if err == nil {
		s.volume().Release(attr.File)
	}
	return &fsproto.Affected{File: attr, Directory: s.statForCache(volume.Place{Scope: place.Scope, Base: place.Base})}, err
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
