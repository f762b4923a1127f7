package rm

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/rm/internal/protocol"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
	"github.com/trustedfs/trustedfs/servers/dataspace/uffd"
)

// Options says which part of a dataspace to attach, and how.
type Options struct {
	Name     string // for errors
	Offset   int64  // any byte of the file
	Length   int64  // may reach past the end of the file; 0 means up to that end
	Writable bool
}

// A Region is a dataspace in this address space.
type Region struct {
	mapper *Mapper
	name   string
	pages  []byte // whole pages; nil if the region is empty
	start  int64  // the offset of pages in the file
	data   []byte
	faults uffd.FD // the mapper's, or its own

	mu       sync.Mutex
	number   protocol.Region
	detached bool
}

// Attach takes over a dataspace capability and maps it.
func (m *Mapper) Attach(dataspace ipc.FD, options Options) (*Region, error) {
	if err := m.check(options); err != nil {
		dataspace.Close()
		return nil, err
	}
	var added protocol.Added
	if err := m.call(protocol.OpAdd, &dataspace, &added); err != nil {
		return nil, err
	}
	defer added.Memory.FD.Close()
	r := &Region{mapper: m, faults: m.faults, name: options.Name, number: added.Region, start: options.Offset &^ (dsproto.PageSize - 1)}
	if length := cmp.Or(options.Length, int64(added.Memory.Size)-options.Offset); length > 0 {
		if err := r.place(added.Memory.FD, options.Offset+length, options.Writable); err != nil {
			_ = r.Detach()
			return nil, err
		}
		r.data = r.pages[options.Offset-r.start:][:length:length]
	}
	return r, nil
}

func (m *Mapper) check(options Options) error {
	const limit = 1 << 60
	if options.Offset < 0 || options.Length < 0 || options.Offset > limit || options.Length > limit {
		return syscall.EINVAL
	}
	if options.Writable && !m.features.CanTrackWrites() {
		return fmt.Errorf("%w: writable mappings need Linux 5.19, or 6.10 on arm64", errors.ErrUnsupported)
	}
	return nil
}

func (r *Region) place(memory ipc.FD, end int64, writable bool) (err error) {
	protection := unix.PROT_READ
	if writable {
		protection |= unix.PROT_WRITE
	}
	end = (end + dsproto.PageSize - 1) &^ (dsproto.PageSize - 1)
	if r.pages, err = unix.Mmap(int(memory), r.start, int(end-r.start), protection, unix.MAP_SHARED); err != nil {
		return err
	}
	addresses := uffd.RangeOf(r.pages)
	_ = unix.Madvise(r.pages, unix.MADV_NOHUGEPAGE) // before Linux 6.4, a huge page fills the holes with zeros; this fails on a kernel without huge pages
	if r.mapper.call(protocol.OpOfferShortPath, &r.number, nil) == nil {
		if own, _, err := uffd.Open(); err == nil { // without it, the faults go through the region mapper
			r.faults = own
		}
	}
	// A forked child would not be registered, and would plant pages of zeros.
	if err := errors.Join(unix.Madvise(r.pages, unix.MADV_DONTFORK), r.faults.Register(addresses, writable)); err != nil {
		return err
	}
	r.mapper.watchdog.regions[r.number] = registration{addresses, r.faults}
	attached.add(r)
	placement := protocol.Placement{Region: r.number, Address: addresses.Start, Span: dsproto.Span{Start: uint64(r.start), End: uint64(end)}}
	if r.faults == r.mapper.faults {
		return r.mapper.call(protocol.OpPlace, &placement, nil)
	}
	shared, err := ipc.FD(r.faults).Dup()
	if err != nil {
		return err
	}
	return r.mapper.call(protocol.OpPlaceOnShortPath, &protocol.ShortPlacement{Placement: placement, Faults: shared}, nil)
}

// Bytes returns the region's memory. Touch it under [Guard].
func (r *Region) Bytes() []byte { return r.data }

func (r *Region) call(op ipc.Op, request, reply ipc.Message) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.detached { // its number may be another region's by now
		return fs.ErrClosed
	}
	if op == protocol.OpRemove {
		r.detached = true
		r.mapper.watchdog.regions[r.number] = registration{}
	}
	return r.mapper.call(op, request, reply)
}

// Sync makes what was written to the region durable.
func (r *Region) Sync() error { return r.call(protocol.OpSync, &r.number, nil) }

// Detach writes back what was written, and unmaps the region. Its memory must not
// be touched during or after the call.
func (r *Region) Detach() error {
	var outcome protocol.Outcome
	err := r.call(protocol.OpRemove, &r.number, &outcome)
	if r.pages == nil || errors.Is(err, fs.ErrClosed) {
		return cmp.Or(err, outcome.Err)
	}
	if attached.remove(r); r.faults != r.mapper.faults {
		defer ipc.FD(r.faults).Close() // last, since missing pages then read as zeros
	}
	if err != nil {
		// The watchdog may be about to protect these addresses, so they must never be reused.
		return errors.Join(err, unix.Mprotect(r.pages, unix.PROT_NONE))
	}
	return errors.Join(outcome.Err, unix.Munmap(r.pages))
}
