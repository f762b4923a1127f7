package rm_test

import (
	"errors"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/rm"
	"github.com/trustedfs/trustedfs/rm/internal/mapper"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
	"github.com/trustedfs/trustedfs/servers/dataspace/uffd"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// serve runs a component in this process, and returns a capability for the object.
func serve(object ipc.Object) ipc.FD {
	client, server, err := ipc.Pair()
	ipc.ServeDirectly(expect.Must(server, err), object, 1)
	root := expect.Must(ipc.Adopt(client))
	defer root.Close()
	return expect.Must(root.Derive(ipc.Read, "")).Release()
}

// A failingProvider reports a failed fault whenever the test says so, which a real provider does only in a race.
// Its dataspace has two pages. The first page is present, and the second page is the one that fails.
type failingProvider struct {
	memory      ipc.FD
	ready       chan struct{} // the region mapper has dealt with every failure so far
	failures    chan error
	isAbandoned atomic.Bool
}

func (p *failingProvider) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case dsproto.OpJoin:
		return &dsproto.Memory{FD: expect.Must(p.memory.Dup()), Size: 2 * dsproto.PageSize}, nil
	case dsproto.OpOpenFaults:
		return new(serve(p)), nil
	case dsproto.OpAttach:
		return ipc.Handle(call, func(a *dsproto.Attachment) (ipc.Message, error) {
			a.Userfaultfd.Close()
			return nil, nil
		})
	case dsproto.OpServeFaults:
		p.ready <- struct{}{}
		if err, isOpen := <-p.failures; isOpen {
			return &dsproto.Failure{Offset: dsproto.PageSize, Err: err}, nil
		}
		return nil, ipc.ErrGone
	case dsproto.OpAbandon:
		p.isAbandoned.Store(true)
		return nil, unix.Ftruncate(int(p.memory), 0)
	case dsproto.OpFault:
		return nil, syscall.EFAULT
	}
	return nil, nil
}

func (p *failingProvider) Narrow(string) (ipc.Object, error) { return p, nil }
func (*failingProvider) Close()                              {}

// fail returns once the region mapper has dealt with the failure.
func (p *failingProvider) fail(cause error) {
	p.failures <- cause
	<-p.ready
}

func attachFailing(t *testing.T, server *mapper.Space) (*failingProvider, *rm.Region) {
	faults, features, err := uffd.Open()
	rig.Need(t, err == nil && features.CanPoison(), "the userfaultfd of Linux 6.6")
	ipc.FD(faults).Close()
	memory := expect.Must(unix.MemfdCreate("dataspace", unix.MFD_CLOEXEC))
	expect.Must(unix.Write(memory, []byte("present")))
	expect.Must(0, unix.Ftruncate(memory, 2*dsproto.PageSize))
	provider := &failingProvider{memory: ipc.FD(memory), ready: make(chan struct{}), failures: make(chan error)}
	space := expect.Must(rm.Connect(expect.Must(ipc.Adopt(serve(server)))))
	region := expect.Must(space.Attach(serve(provider), rm.Options{Name: "data"}))
	<-provider.ready
	t.Cleanup(func() {
		close(provider.failures)
		_ = region.Detach()
		space.Close()
		provider.memory.Close()
	})
	return provider, region
}

// Linux also reports the fault of a thread that was entering the kernel while the page was poisoned.
// Poisoning the page again then fails with EEXIST.
func TestASecondFailureOfAPoisonedPageSparesTheMapping(t *testing.T) {
	provider, region := attachFailing(t, &mapper.Space{})
	provider.fail(ipc.ErrIntegrity)
	provider.fail(ipc.ErrIntegrity)
	if provider.isAbandoned.Load() {
		t.Fatal("the whole mapping was given up")
	}
	var got byte
	if err := rm.Guard(func() { got = region.Bytes()[0] }); err != nil || got != 'p' {
		t.Errorf("the good page reads as %q: %v", got, err)
	}
	if err := rm.Guard(func() { got = region.Bytes()[dsproto.PageSize] }); !errors.Is(err, ipc.ErrIntegrity) {
		t.Errorf("the poisoned page reads as %q: %v", got, err)
	}
}

// EEXIST may also mean that the page cannot be poisoned. Its thread would then fault for ever.
func TestAPageThatKeepsFailingEndsTheMapping(t *testing.T) {
	provider, _ := attachFailing(t, &mapper.Space{})
	for failures := 0; !provider.isAbandoned.Load(); failures++ {
		if provider.fail(ipc.ErrIntegrity); failures == 1000 {
			t.Fatal("the region mapper still wakes the thread after 1000 failures of one page")
		}
	}
}

// A thread that was entering its fault while the mapping was given up is reported late, and finds the provider gone.
func TestALateFaultDoesNotHideWhyAMappingWasGivenUp(t *testing.T) {
	provider, region := attachFailing(t, &mapper.Space{NoPoison: true})
	provider.fail(ipc.ErrIntegrity)
	provider.fail(ipc.ErrGone)
	var got byte
	if err := rm.Guard(func() { got = region.Bytes()[dsproto.PageSize] }); !errors.Is(err, ipc.ErrIntegrity) {
		t.Errorf("the damaged page reads as %q: %v", got, err)
	}
}
