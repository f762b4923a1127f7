package mapper

import (
	"cmp"
	"os"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/rm/internal/protocol"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
	"github.com/trustedfs/trustedfs/servers/dataspace/uffd"
)

// maxShortPaths is how many regions of a space may have their faults read by the provider itself. Each such region
// costs the app a descriptor, and two servers a thread each.
const maxShortPaths = 32

func (s *Space) offerShortPath(number *protocol.Region, call *ipc.Call) (ipc.Message, error) {
	r, err := s.region(*number)
	if err != nil || s.TakesAllFaults || *number >= maxShortPaths || r.shortPath != nil {
		return nil, cmp.Or(err, error(syscall.EOPNOTSUPP))
	}
	var fd ipc.FD
	if err := r.dataspace.Call(dsproto.OpOpenFaults, nil, &fd); err != nil {
		return nil, explainEnd(err)
	}
	r.shortPath, err = adoptProvider(fd, call)
	return nil, err
}

func (s *Space) placeOnShortPath(p *protocol.ShortPlacement) (ipc.Message, error) {
	r, err := s.region(p.Region)
	if err == nil && (r.shortPath == nil || r.isOnShortPath) {
		err = syscall.EINVAL
	}
	if err == nil {
		err = r.place(&p.Placement, uffd.FD(p.Faults))
	}
	if err != nil {
		p.Faults.Close()
		return nil, err
	}
	r.isOnShortPath = true
	s.serving.Go(func() { r.awaitFailures(uffd.FD(p.Faults), p.Placement) })
	return nil, nil
}

// awaitFailures takes over faults, and fails each fault that the provider could not resolve.
func (r *region) awaitFailures(faults uffd.FD, placed protocol.Placement) {
	for {
		var failure dsproto.Failure
		if r.shortPath.Call(dsproto.OpServeFaults, nil, &failure) != nil {
			break
		}
		page := uffd.Range{Start: placed.Address + failure.Offset - placed.Span.Start, Length: dsproto.PageSize}
		r.fail(faults, page, failure.Offset, explainEnd(failure.Err))
	}
	_ = r.call(dsproto.OpAbandon, nil) // as a rule the dataspace has ended; if it has not, nobody would serve it now
	<-r.providerEnded
	r.wakeUntilClosed(faults, uffd.Range{Start: placed.Address, Length: placed.Span.End - placed.Span.Start})
}

// wakeUntilClosed takes over faults, and wakes each thread that faults until the region is closed. A thread that was
// entering its fault as the memory was truncated arrives late, and must try again.
func (r *region) wakeUntilClosed(faults uffd.FD, addresses uffd.Range) {
	file := os.NewFile(uintptr(faults), "userfaultfd")
	defer file.Close()
	r.space.serving.Go(func() {
		<-r.closed
		_ = file.Close() // this ends the wait below
	})
	if conn, err := file.SyscallConn(); err == nil {
		_ = conn.Read(func(uintptr) (isDone bool) {
			faults.Wake(addresses)
			return false
		})
	}
}
