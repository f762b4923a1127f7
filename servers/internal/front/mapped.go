package front

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

// A file is an open file. While it is mapped, the provider may hold newer pages
// than the volume, so reads and writes go past the provider first.
type file struct {
	server  *Server
	present atomic.Uint64 // the file's number in the current line
	users   int           // guarded by the server's lock

	// paging is held for reading by writes to an unmapped file, and for writing
	// around all calls to pager. The provider's own calls, on backings, never take it.
	paging   sync.RWMutex
	pager    *ipc.Cap // the provider's capability for this file, while it has backings
	backings int
	writers  int // how many backings may write, unless their pages are known to be lost
	lastID   dsproto.BackingID
}

func (f *file) number() fsproto.FileNumber { return fsproto.FileNumber(f.present.Load()) }

var errProviderGone = errors.New("the dataspace provider has died, and may have had pages that were not written back")

// callPager calls the dataspace provider. A provider that has died has taken its pages with it, and the region mapper
// tells the apps that mapped them.
func (f *file) callPager(op ipc.Op, request ipc.Message) error {
	if f.pager == nil {
		return nil
	}
	switch err := f.pager.Call(op, request, nil); {
	case errors.Is(err, dsproto.ErrDropped):
		f.server.noteLoss(err)
	case !errors.Is(err, ipc.ErrGone):
		return err
	case f.writers > 0:
		f.writers = 0
		f.server.noteLoss(errProviderGone)
	}
	return nil
}

// flush brings the volume up to date with what mappers wrote in span.
func (f *file) flush(span dsproto.Span) error {
	f.paging.Lock()
	defer f.paging.Unlock()
	return f.callPager(dsproto.OpFlush, &span)
}

// whileUnmapped runs change while no mapper has a page of span.
func (f *file) whileUnmapped(span dsproto.Span, change func() error) error {
	f.paging.RLock()
	if f.pager == nil {
		defer f.paging.RUnlock()
		return change()
	}
	f.paging.RUnlock()

	f.paging.Lock()
	defer f.paging.Unlock()
	if err := f.callPager(dsproto.OpHold, &span); err != nil {
		return err
	}
	return errors.Join(change(), f.releasePages())
}

// releasePages ends a hold.
func (f *file) releasePages() error {
	size, err := f.size()
	if err != nil && f.pager != nil {
		f.pager.Close() // mappings of an unknown size cannot be kept right
	}
	return f.callPager(dsproto.OpRelease, &size)
}

func (f *file) size() (dsproto.Size, error) {
	attr, err := f.server.volume().Stat(volume.Place{Base: f.number()})
	if err == nil && attr.Mode.Kind() != fsproto.KindRegular {
		err = fmt.Errorf("%w: only regular files can be mapped", syscall.EINVAL)
	}
	return dsproto.Size(attr.Size), err
}

func (s *session) newDataspace(r *fsproto.MapRequest, call *ipc.Call) (ipc.Message, error) {
	h, err := s.handle(r.Handle, intent(r.Writable))
	if err != nil {
		return nil, err
	}
	rights := ipc.Read
	if r.Writable {
		if rights = ipc.ReadWrite; !call.Rights.Has(rights) || h.flags&fsproto.OpenAppend != 0 {
			return nil, fmt.Errorf("%w: a writable mapping needs the right to write anywhere in the file", ipc.ErrDenied)
		}
	}
	b, err := h.newBacking(r.Writable)
	if err != nil {
		return nil, err
	}
	// Derived from the app's capability, so that revoking that ends the mapping.
	granted, _, err := call.Grant(b, rights)
	if err != nil {
		return nil, err
	}
	h.paging.Lock()
	defer h.paging.Unlock()
	if h.pager == nil { // revoked already
		granted.Close()
		return nil, ipc.ErrGone
	}
	var dataspace ipc.FD
	err = h.pager.Call(dsproto.OpNewDataspace, &dsproto.Backing{ID: b.id, Cap: granted, Writable: r.Writable}, &dataspace)
	return &dataspace, err
}

// A backing is the provider's way to the content behind one dataspace.
type backing struct {
	*file
	transfer
	id       dsproto.BackingID
	writable bool
}

func (f *file) newBacking(writable bool) (*backing, error) {
	f.paging.Lock()
	defer f.paging.Unlock()
	if f.pager == nil {
		if err := f.startPaging(); err != nil {
			return nil, err
		}
	}
	f.backings++
	if f.lastID++; writable {
		f.writers++
	}
	return &backing{file: f.server.retain(f.number()), id: f.lastID, writable: writable}, nil
}

func (f *file) startPaging() error {
	s := f.server
	if s.provider == nil {
		return fmt.Errorf("%w: this system has no dataspace provider", syscall.ENODEV)
	}
	size, err := f.size()
	if err != nil {
		return err
	}
	var fd ipc.FD
	if err := s.provider.Call(dsproto.OpOpenFile, &size, &fd); err != nil {
		return fmt.Errorf("dataspace provider: %w", err)
	}
	if f.pager, err = ipc.Adopt(fd); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mapped[f] = struct{}{}
	return nil
}

func (b *backing) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case fsproto.OpWindow:
		return b.openWindow()
	case fsproto.OpRead, fsproto.OpWrite:
		return ipc.Handle(call, func(r *fsproto.Range) (ipc.Message, error) { return b.move(call.Op, r) })
	case fsproto.OpSync:
		return nil, b.server.volume().Sync()
	}
	return nil, ipc.ErrUnknownOp
}

func (b *backing) move(op ipc.Op, r *fsproto.Range) (ipc.Message, error) {
	data, err := b.buffer(r)
	if err != nil {
		return nil, err
	}
	var progress fsproto.Progress
	if paged := recorded(b.server.Volume(), true); op == fsproto.OpRead {
		progress, err = paged.ReadUncached(b.number(), r.Offset, data)
	} else {
		progress.Offset, err = paged.Write(volume.Place{Base: b.number()}, r.Offset, data)
	}
	return &progress, err
}

func (*backing) Narrow(string) (ipc.Object, error) { return nil, ipc.ErrNoParts }

func (b *backing) Close() {
	b.window.Close()
	defer b.release()
	b.paging.Lock()
	defer b.paging.Unlock()
	_ = b.callPager(dsproto.OpWithdraw, &b.id) // fails only with the provider
	if b.writable {
		b.writers = max(b.writers-1, 0)
	}
	if b.backings--; b.backings == 0 {
		b.pager.Close()
		b.pager = nil
		b.server.mu.Lock()
		defer b.server.mu.Unlock()
		delete(b.server.mapped, b.file)
	}
}
