package provider

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
	"github.com/trustedfs/trustedfs/servers/dataspace/uffd"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// A faultReader takes a dataspace's faults from the kernel, so that only those that fail reach the region mapper.
type faultReader struct {
	*dataspace
	client ipc.FD // a copy of the capability, which shows when the capability has ended
	hangUp func()
	closed chan struct{}
}

func (d *dataspace) openFaults(call *ipc.Call) (ipc.Message, error) {
	r := &faultReader{dataspace: d, closed: make(chan struct{})}
	granted := ipc.FD(-1)
	return &granted, d.locked(func() (err error) {
		if d.reader != nil {
			return syscall.EEXIST
		}
		if granted, r.hangUp, err = call.Grant(r, ipc.Read); err != nil {
			return err
		}
		if r.client, err = granted.Dup(); err != nil {
			granted.Close()
			return err
		}
		d.reader = r
		return nil
	})
}

func (r *faultReader) Invoke(call *ipc.Call) (ipc.Message, error) {
	if call.Op != dsproto.OpServeFaults {
		return nil, ipc.ErrUnknownOp
	}
	var faults ipc.FD
	var origin uint64 // the address of the file's first byte
	if err := r.locked(func() (err error) {
		if flags, _ := unix.FcntlInt(uintptr(r.faults), unix.F_GETFL, 0); r.end == 0 || flags&unix.O_NONBLOCK == 0 {
			return syscall.EINVAL
		}
		origin = r.address - r.first*pageSize
		faults, err = ipc.FD(r.faults).Dup()
		return err
	}); err != nil {
		return nil, err
	}
	defer faults.Close()
	return r.serve(uffd.FD(faults), origin)
}

func (r *faultReader) serve(faults uffd.FD, origin uint64) (ipc.Message, error) {
	watched := []unix.PollFd{{Fd: int32(faults), Events: unix.POLLIN}, {Fd: int32(r.client), Events: unix.POLLRDHUP}}
	var waiter ipc.Waiter
	defer waiter.Leave()
	for {
		if waiter.Wait(watched); watched[1].Revents != 0 || watched[0].Revents != unix.POLLIN {
			return nil, errEnded
		}
		taken, err := faults.ReadFault()
		if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil {
			return nil, err
		}
		waiter.Stay()
		fault, began := dsproto.Fault{Offset: (taken.Address - origin) &^ (pageSize - 1), Write: taken.Write}, stage.Begin()
		faultBegins(r)
		r.syncMu.Lock()
		_, err = r.fault(&fault)
		r.syncMu.Unlock()
		faultEnds(r)
		if stage.Fault.End(began); err != nil {
			return &dsproto.Failure{Offset: fault.Offset, Err: err}, nil
		}
	}
}

func (r *faultReader) Close() { close(r.closed) }

func (r *faultReader) await() {
	<-r.closed
	r.client.Close()
}

// faultBegins and faultEnds do nothing. 'tfs trace' attaches its probes to them.

//go:noinline
func faultBegins(*faultReader) {}

//go:noinline
func faultEnds(*faultReader) {}
