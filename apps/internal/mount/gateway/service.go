package gateway

import (
	"cmp"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/posix"
)

// unmountPatience is how long a mount may outlast its program. After that, a process outside must have one of its files open.
const unmountPatience = 2 * time.Second

// A service is the gateway of one grant of an unmodified program, whose process 1 makes the mount.
type service struct {
	*gateway
	isAttached, hasReported atomic.Bool
	unmounted               chan error
	finish                  func() error
}

// serveGrant returns once it is told to stop. It fails for a loss that nobody has asked about.
func serveGrant(root ipc.FD, directory *ipc.Cap) error {
	g, err := open(directory)
	if err != nil {
		ipc.Serve(root, ipc.Refusal{Err: err}, 0).Wait()
		return nil //nolint:nilerr // its clients were told
	}
	s := &service{gateway: g, unmounted: make(chan error, 1)}
	s.finish = sync.OnceValue(s.deliverAll)
	ipc.Serve(root, s, 4).Wait()
	if err := s.finish(); !s.hasReported.Load() {
		return err
	}
	return nil
}

func (s *service) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case posix.OpAttach:
		return ipc.Handle(call, s.attach)
	case gatewayproto.OpFinish:
		defer s.hasReported.Store(true)
		return nil, s.finish()
	}
	return nil, ipc.ErrUnknownOp
}

func (s *service) Narrow(selector string) (ipc.Object, error) {
	if selector != "" {
		return nil, ipc.ErrNoParts
	}
	return s, nil
}

func (*service) Close() {}

func (s *service) attach(a *posix.Attachment) (_ ipc.Message, err error) {
	if s.isAttached.Swap(true) {
		a.Device.Close()
		a.Mounter.Close()
		return nil, syscall.EBUSY
	}
	s.owner, s.fixed = &gatewayproto.Owner{UID: a.UID, GID: a.GID}, map[entry]uint64{} // so that the grant decides
	s.collisions = newCollisions()
	features := Features()
	features.EnableAcl = false // they name users whom the program's namespace does not know
	s.host, err = ipc.Adopt(a.Mounter)
	for i := 0; err == nil && i < len(a.MountPoints); i++ {
		err = s.fixPath(a.MountPoints[i])
	}
	if err == nil {
		err = s.start(a.Device, features)
	}
	if err != nil {
		a.Device.Close()
		s.unmounted <- nil
		return nil, err
	}
	go func() { s.unmounted <- s.crew.serve() }()
	return nil, nil
}

// deliverAll comes after the program's end, and fails unless the volume has all that the program wrote.
func (s *service) deliverAll() (served error) {
	if !s.isAttached.Load() {
		return nil
	}
	select {
	case served = <-s.unmounted:
	case <-time.After(unmountPatience):
		s.launder()
	}
	s.writing.Lock()
	s.writing.Unlock() //nolint:staticcheck // only to wait for the writes that are under way
	failure := s.awaitDelivery()
	losses, _ := s.losses() // it knows what was dropped even if the fs server is gone
	_ = s.hearBell()        // likewise of collisions so far
	return cmp.Or(losses.AtEndOfProgram(failure, gatewayproto.ListPaths(s.collisions.paths())), served)
}
