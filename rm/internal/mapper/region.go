package mapper

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/rm/internal/protocol"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
	"github.com/trustedfs/trustedfs/servers/dataspace/uffd"
)

// maxFailures bounds the causes that a region remembers.
const maxFailures = 64

var errEnded = ipc.Explain(ipc.ErrGone, "the mapping was revoked or given up, or its pager died")

// A region is a dataspace at a range of addresses.
type region struct {
	space         *Space
	dataspace     *ipc.Cap
	closing       atomic.Bool
	closed        chan struct{}
	providerEnded chan struct{} // closed once the dataspace has ended and touching its memory fails

	shortPath     *ipc.Cap // nil unless the provider has offered to read the faults
	isOnShortPath bool

	// Guarded by the space's lock.
	addresses uffd.Range
	offset    uint64
	failures  []failure // newest last
	abandoned error
}

type failure struct {
	page uint64
	err  error
}

// join takes over dataspace, and returns the memory for the app.
func join(s *Space, dataspace *ipc.Cap) (r *region, memory dsproto.Memory, err error) {
	if err := dataspace.Call(dsproto.OpJoin, &s.holder, &memory); err != nil {
		dataspace.Close()
		return nil, memory, err
	}
	kept, err := memory.FD.Dup()
	if err != nil {
		dataspace.Close()
		memory.FD.Close()
		return nil, memory, err
	}
	r = &region{space: s, dataspace: dataspace, closed: make(chan struct{}), providerEnded: make(chan struct{})}
	s.serving.Go(func() { r.failWhenProviderEnds(kept) })
	return r, memory, nil
}

// failWhenProviderEnds waits for the end of the dataspace, and then truncates its memory so that every access fails.
// Otherwise present pages would go stale, and faults on missing pages would hang.
func (r *region) failWhenProviderEnds(memory ipc.FD) {
	defer close(r.providerEnded)
	defer memory.Close()
	r.dataspace.AwaitEnd()
	// Only shared memory has seals. An app could pass a "provider" of its own,
	// to have this task truncate some other file.
	if _, err := unix.FcntlInt(uintptr(memory), unix.F_GET_SEALS, 0); err != nil || r.closing.Load() {
		return
	}
	_ = unix.Ftruncate(int(memory), 0) // cannot fail for a provider's memfd
	r.space.mu.Lock()
	defer r.space.mu.Unlock()
	r.space.faults.Wake(r.addresses)
}

func (r *region) close() {
	r.closing.Store(true)
	close(r.closed)
	if r.dataspace.Close(); r.shortPath != nil {
		r.shortPath.Close()
	}
}

func (r *region) place(p *protocol.Placement, faults uffd.FD) error {
	shared, err := ipc.FD(faults).Dup()
	if err != nil {
		return err
	}
	r.space.mu.Lock()
	r.addresses, r.offset = uffd.Range{Start: p.Address, Length: p.Span.End - p.Span.Start}, p.Span.Start
	r.space.mu.Unlock()
	return r.call(dsproto.OpAttach, &dsproto.Attachment{Userfaultfd: shared, Address: p.Address, Span: p.Span})
}

func (r *region) call(op ipc.Op, request ipc.Message) error {
	return explainEnd(r.dataspace.Call(op, request, nil))
}

func explainEnd(err error) error {
	if errors.Is(err, ipc.ErrGone) {
		return errEnded
	}
	return err
}

// fail records the cause before the app can notice the failure and ask.
func (r *region) fail(faults uffd.FD, page uffd.Range, offset uint64, err error) {
	r.space.mu.Lock()
	r.failures = append(r.failures[max(len(r.failures)+1-maxFailures, 0):], failure{page.Start, err})
	isStuck := len(r.failures) == maxFailures && !slices.ContainsFunc(r.failures, func(f failure) bool { return f.page != page.Start })
	r.space.mu.Unlock()
	if !r.space.NoPoison {
		// A thread that was entering its fault as the page was poisoned is reported all the same.
		if err := faults.Poison(page); err == nil || errors.Is(err, syscall.EEXIST) && !isStuck {
			faults.Wake(page)
			return
		}
	}
	r.space.mu.Lock()
	if r.abandoned == nil {
		r.abandoned = fmt.Errorf("%w (at offset %d, which ended the whole mapping)", err, offset)
	}
	r.space.mu.Unlock()
	_ = r.call(dsproto.OpAbandon, nil) // if the provider is dead, failWhenProviderEnds has the same effect
	faults.Wake(page)
}

// cause returns why an access to address has failed. It returns nil if no pager has failed the access, as past the end
// of the file.
func (r *region) cause(address uint64) error {
	r.space.mu.Lock()
	err := r.abandoned
	for _, f := range r.failures {
		if address-f.page < dsproto.PageSize && (r.abandoned == nil || !errors.Is(f.err, ipc.ErrGone)) { // a late fault must not hide the cause
			err = f.err
		}
	}
	r.space.mu.Unlock()
	if err != nil {
		return err
	}
	// A fault outside any file is harmless, and tells whether the dataspace lives.
	if err := r.call(dsproto.OpFault, &dsproto.Fault{Offset: 1 << 63}); !errors.Is(err, syscall.EFAULT) {
		return err
	}
	return nil
}
