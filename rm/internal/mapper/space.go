// Package mapper is the region mapper. It attaches dataspaces to an app, and makes a page fault fail if the fault
// cannot be resolved. It also takes the faults that no provider reads itself, and passes them on.
//
// Apps trust it with the files that they map, although it touches no data. It trusts no app. Of this module, it may
// import only ipc, its own protocol, servers/stage, and dsproto and uffd under servers/dataspace.
package mapper

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/rm/internal/protocol"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
	"github.com/trustedfs/trustedfs/servers/dataspace/uffd"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// A Space is one address space.
type Space struct {
	// NoPoison fails a whole mapping for one bad page, as kernels before 6.6 must.
	NoPoison bool
	// TakesAllFaults offers no short path.
	TakesAllFaults bool

	holder  dsproto.Holder
	faults  uffd.FD
	stop    ipc.FD // an eventfd that ends serveFaults
	begun   bool
	serving sync.WaitGroup

	mu      sync.Mutex
	regions [protocol.MaxRegions]*region
}

// Invoke implements [ipc.Object].
func (s *Space) Invoke(call *ipc.Call) (ipc.Message, error) {
	if s.begun == (call.Op == protocol.OpBegin) {
		return nil, fmt.Errorf("%w: an address space begins once, and first", syscall.EINVAL)
	}
	switch call.Op {
	case protocol.OpBegin:
		return ipc.Handle(call, s.begin)
	case protocol.OpAdd:
		return ipc.Handle(call, func(fd *ipc.FD) (ipc.Message, error) { return s.add(fd, call) })
	case protocol.OpPlace:
		return ipc.Handle(call, s.place)
	case protocol.OpOfferShortPath:
		return ipc.Handle(call, func(number *protocol.Region) (ipc.Message, error) { return s.offerShortPath(number, call) })
	case protocol.OpPlaceOnShortPath:
		return ipc.Handle(call, s.placeOnShortPath)
	case protocol.OpSync:
		return ipc.Handle(call, s.sync)
	case protocol.OpRemove:
		return ipc.Handle(call, s.remove)
	case protocol.OpCause:
		return ipc.Handle(call, s.cause)
	}
	return nil, ipc.ErrUnknownOp
}

// Narrow implements [ipc.Object]. A derived capability is a new address space.
func (s *Space) Narrow(selector string) (ipc.Object, error) {
	if selector != "" {
		return nil, ipc.ErrNoParts
	}
	return &Space{NoPoison: s.NoPoison, TakesAllFaults: s.TakesAllFaults}, nil
}

// Close implements [ipc.Object]. The providers write back what the app left.
func (s *Space) Close() {
	if !s.begun {
		return
	}
	_, _ = unix.Write(int(s.stop), []byte{1, 0, 0, 0, 0, 0, 0, 0})
	for number := range s.regions {
		if r := s.take(protocol.Region(number)); r != nil {
			r.close()
		}
	}
	s.serving.Wait()
	s.stop.Close()
	ipc.FD(s.faults).Close()
}

func (s *Space) begin(faults *ipc.FD) (ipc.Message, error) {
	stop, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		faults.Close()
		return nil, err
	}
	s.faults, s.stop, s.begun = uffd.FD(*faults), ipc.FD(stop), true
	_, _ = rand.Read(s.holder[:]) // never fails
	s.serving.Go(s.serveFaults)
	return nil, nil
}

// adoptProvider refuses a capability with which an app could have this server wait for itself.
func adoptProvider(fd ipc.FD, call *ipc.Call) (*ipc.Cap, error) {
	provider, err := ipc.Adopt(fd)
	if err == nil && call.Serves(provider) {
		provider.Close()
		return nil, fmt.Errorf("%w: the region mapper serves that capability itself; a provider in its task must be a component", syscall.EINVAL)
	}
	return provider, err
}

func (s *Space) add(fd *ipc.FD, call *ipc.Call) (ipc.Message, error) {
	dataspace, err := adoptProvider(*fd, call)
	if err != nil {
		return nil, err
	}
	number := slices.Index(s.regions[:], nil) // only this goroutine changes the table
	if number < 0 {
		dataspace.Close()
		return nil, fmt.Errorf("%w: an address space can have at most %d mappings", syscall.EMFILE, protocol.MaxRegions)
	}
	r, memory, err := join(s, dataspace)
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.regions[number] = r
	return &protocol.Added{Region: protocol.Region(number), Memory: memory}, nil
}

func (s *Space) region(number protocol.Region) (*region, error) {
	if number >= protocol.MaxRegions || s.regions[number] == nil {
		return nil, syscall.EBADF
	}
	return s.regions[number], nil
}

func (s *Space) take(number protocol.Region) *region {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.regions[number]
	s.regions[number] = nil
	return r
}

func (s *Space) place(p *protocol.Placement) (ipc.Message, error) {
	r, err := s.region(p.Region)
	if err != nil {
		return nil, err
	}
	return nil, r.place(p, s.faults)
}

func (s *Space) sync(number *protocol.Region) (ipc.Message, error) {
	r, err := s.region(*number)
	if err != nil {
		return nil, err
	}
	return nil, r.call(dsproto.OpSync, nil)
}

func (s *Space) remove(number *protocol.Region) (ipc.Message, error) {
	r, err := s.region(*number)
	if err != nil {
		return nil, err
	}
	defer s.take(*number).close()
	return &protocol.Outcome{Err: r.call(dsproto.OpDetach, nil)}, nil
}

func (s *Space) cause(access *protocol.Access) (ipc.Message, error) {
	r, err := s.region(access.Region)
	if err != nil {
		return nil, err
	}
	return &protocol.Outcome{Err: r.cause(access.Address)}, nil
}

func (s *Space) serveFaults() {
	watched := []unix.PollFd{{Fd: int32(s.faults), Events: unix.POLLIN}, {Fd: int32(s.stop), Events: unix.POLLIN}}
	var waiter ipc.Waiter
	defer waiter.Leave()
	for {
		if waiter.Wait(watched); watched[1].Revents != 0 || watched[0].Revents != unix.POLLIN {
			return // stopped, or the app sent something that is no userfaultfd of ours
		}
		fault, err := s.faults.ReadFault()
		if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil {
			return
		}
		waiter.Stay()
		page := uffd.Range{Start: fault.Address &^ (dsproto.PageSize - 1), Length: dsproto.PageSize}
		if r, offset := s.find(page.Start); r != nil {
			began := stage.Begin()
			faultBegins(s)
			if err := r.call(dsproto.OpFault, &dsproto.Fault{Offset: offset, Write: fault.Write}); err != nil {
				r.fail(s.faults, page, offset, err)
			}
			faultEnds(s)
			stage.Fault.End(began)
		}
	}
}

// find returns the region at an address, and the offset in its file.
func (s *Space) find(address uint64) (*region, uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range s.regions[:] {
		if r != nil && address-r.addresses.Start < r.addresses.Length {
			return r, r.offset + address - r.addresses.Start
		}
	}
	return nil, 0
}
