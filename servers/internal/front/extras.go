//go:build !minimal

package front

import (
	"cmp"
	"math"
	"path"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

// The calls on files that an app can do without.

func (s *session) storeMany(requests *fsproto.StoreRequests) (ipc.Message, error) {
	var stored fsproto.Progress
	for offset := uint64(0); stored.Offset < uint64(len(*requests)); stored.Offset++ {
		r := &(*requests)[stored.Offset]
		if err := s.store(r, offset); err != nil && stored.Offset == 0 {
			return nil, err
		} else if err != nil {
			return &stored, nil //nolint:nilerr // the next call reports it
		}
		offset += r.Length
	}
	return &stored, nil
}

// store opens, writes, sets the attributes of, links and closes a file in one call. The content begins at offset, which
// lies inside the window or at its end.
func (s *session) store(r *fsproto.StoreRequest, offset uint64) error {
	to, err := s.place(r.Place, toChange)
	data, tooLong := (&transfer{s.window[offset:]}).buffer(&fsproto.Range{Length: r.Length})
	if err := cmp.Or(err, tooLong); err != nil {
		return err
	}
	directory := to
	directory.Path, _ = path.Split(to.Path)
	directory.Path, directory.Follow = directory.Path+".", true
	attr, err := s.volume().OpenFile(directory, fsproto.OpenUnnamed, fsproto.NewFile{Mode: 0o644, Plaintext: r.Attr.Plaintext, Scheme: r.Attr.Scheme})
	if err != nil {
		return err
	}
	defer s.volume().Release(attr.File)
	file := volume.Place{Base: attr.File, Origin: to.Origin}
	if _, err = s.volume().Write(file, 0, data); err == nil {
		_, err = s.volume().SetAttr(file, r.Fields, r.Attr)
	}
	if err != nil {
		return err
	}
	return s.volume().Link(file, to, fsproto.Replace)
}

func (s *session) punch(r *fsproto.Range) (ipc.Message, error) {
	h, err := s.handle(r.Handle, toChange)
	if err != nil {
		return nil, err
	}
	if max(r.Offset, r.Length) > math.MaxInt64 || (r.Offset|r.Length)%fsproto.BlockSize != 0 {
		return nil, syscall.EINVAL
	}
	var reached uint64
	err = h.whileUnmapped(spanOf(r), func() (err error) {
		reached, err = s.volume().Punch(h.place(), r.Offset/fsproto.BlockSize, (r.Offset+r.Length)/fsproto.BlockSize)
		return err
	})
	return &fsproto.Progress{Offset: reached * fsproto.BlockSize}, err
}

func (s *session) xattrs(r *fsproto.Place) (ipc.Message, error) {
	place, err := s.place(*r, toRead)
	if err != nil {
		return nil, err
	}
	xattrs, err := s.volume().Xattrs(place)
	return &xattrs, err
}

func (s *session) setXattr(r *fsproto.SetXattrRequest) (ipc.Message, error) {
	place, err := s.place(r.Place, toChange)
	if err != nil {
		return nil, err
	}
	return nil, s.volume().SetXattr(place, r.Xattr, r.Remove)
}

func (s *session) grow(r *fsproto.Range) (ipc.Message, error) {
	h, err := s.handle(r.Handle, toChange)
	if err != nil {
		return nil, err
	}
	return nil, h.whileUnmapped(from(r.Offset), func() error { return s.volume().Grow(h.place(), r.Offset) })
}
