package front

import (
	"fmt"
	"math"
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
	if s.isCaching() || volume.IsStreaming(r.Offset, len(out)) {
		read = s.volume().ReadUncached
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

func (s *session) truncate(r *fsproto.Range) (ipc.Message, error) {
	h, err := s.handle(r.Handle, toChange)
	if err != nil {
		return nil, err
	}
	return nil, h.truncate(r.Offset)
}

func (h handle) truncate(size uint64) error {
	return h.whileUnmapped(from(size), func() error { return h.server.volume().Truncate(h.place(), size) })
}
