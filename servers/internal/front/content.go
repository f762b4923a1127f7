package front

import (
	"cmp"
	"fmt"
	"math"
	"path"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

// A transfer is a capability's window. The client may change it during a write,
// which only changes what that client writes.
type transfer struct{ window ipc.Window }

func (t *transfer) openWindow() (ipc.Message, error) {
	if t.window != nil {
		return nil, syscall.EEXIST
	}
	window, fd, err := ipc.NewWindow(fsproto.WindowSize)
	t.window = window
	return &fd, err
}

func (t *transfer) buffer(r *fsproto.Range) ([]byte, error) {
	if r.Length > uint64(len(t.window)) || r.Offset > math.MaxInt64 {
		return nil, fmt.Errorf("%w: the range does not fit the window", syscall.EINVAL)
	}
	return t.window[:r.Length], nil
}

func spanOf(r *fsproto.Range) dsproto.Span {
	return dsproto.Span{Start: r.Offset, End: r.Offset + r.Length}
}

func from(offset uint64) dsproto.Span { return dsproto.Span{Start: offset, End: math.MaxUint64} }

func (s *session) read(r *fsproto.Range) (ipc.Message, error) {
	h, err := s.handle(r.Handle, toRead)
	if err != nil {
		return nil, err
	}
	out, err := s.buffer(r)
	if err != nil {
		return nil, err
	}
	if err := h.flush(spanOf(r)); err != nil {
		return nil, err
	}
	read := s.volume().Read
	if s.cache != nil || volume.IsStreaming(r.Offset, len(out)) {
		read = s.volume().ReadPassing
	}
	progress, err := read(h.number(), r.Offset, out)
	return &progress, err
}

func (s *session) extent(r *fsproto.Range) (ipc.Message, error) {
	h, err := s.handle(r.Handle, toRead)
	if err != nil {
		return nil, err
	}
	if err := h.flush(from(r.Offset)); err != nil {
		return nil, err
	}
	extent, err := s.volume().Extent(h.number(), r.Offset)
	return &extent, err
}

func (s *session) write(r *fsproto.Range) (ipc.Message, error) {
	h, err := s.handle(r.Handle, toChange)
	if err != nil {
		return nil, err
	}
	data, err := s.buffer(r)
	if err != nil {
		return nil, err
	}
	span := spanOf(r)
	if h.flags&fsproto.OpenAppend != 0 {
		span = from(volume.AtEnd)
	}
	var progress fsproto.Progress
	err = h.whileUnmapped(span, func() (err error) {
		progress.Offset, err = s.volume().Write(h.place(), span.Start, data)
		return err
	})
	return &progress, err
}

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

// store is five calls in one. The content begins at an offset that lies inside the window, or at its end.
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

func (s *session) truncate(r *fsproto.Range) (ipc.Message, error) {
	h, err := s.handle(r.Handle, toChange)
	if err != nil {
		return nil, err
	}
	return nil, h.truncate(r.Offset)
}

func (s *session) grow(r *fsproto.Range) (ipc.Message, error) {
	h, err := s.handle(r.Handle, toChange)
	if err != nil {
		return nil, err
	}
	return nil, h.whileUnmapped(from(r.Offset), func() error { return s.volume().Grow(h.place(), r.Offset) })
}

func (h handle) truncate(size uint64) error {
	return h.whileUnmapped(from(size), func() error { return h.server.volume().Truncate(h.place(), size) })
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
