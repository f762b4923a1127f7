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

// unmountTimeout is how long a mount may outlast its program. If the mount lasts longer, a process outside the sandbox has
// one of its files open.
const unmountTimeout = 2 * time.Second

// A service is the gateway of one grant of an unmodified program, whose process 1 makes the mount.
type service struct {
	*gateway
	isAttached, hasReported atomic.Bool
	unmounted               chan error
	finish                  func() error
}

// serveGrant returns once the supervisor closes root. It fails if writes were lost and no client has asked with [gatewayproto.OpFinish].
func serveGrant(root ipc.FD, directory *ipc.Cap) error {
	g, err := open(directory)
	if err != nil {
		ipc.Serve(root, ipc.Refusal{Err: err}, 0).Wait()
		return nil //nolint:nilerr // the clients have got the error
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
	s.owner, s.fixed = &gatewayproto.Owner{UID: a.UID, GID: a.GID}, map[entry]uint64{} // all files are the program's, so the grant's rights alone decide
	s.conflicts = newWriteConflicts()
	features := Features()
	features.EnableAcl = false // ACLs name users whom the program's namespace does not know
	s.mounter, err = ipc.Adopt(a.Mounter)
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
	go func() { s.unmounted <- s.pool.serve() }()
	return nil, nil
}

// deliverAll is called after the program has ended. It fails unless the volume has all that the program wrote.
func (s *service) deliverAll() (served error) {
	if !s.isAttached.Load() {
		return nil
	}
	select {
	case served = <-s.unmounted:
	case <-time.After(unmountTimeout):
		s.flushPages()
	}
	s.writing.Lock()
	s.writing.Unlock() //nolint:staticcheck // only to wait for the writes that are under way
	failure := s.awaitDelivery()
	losses, _ := s.losses()   // the list of dropped files is right even if the fs server is gone
	_ = s.handleChangeEvent() // so is the list of conflicts found so far
	return cmp.Or(losses.AtEndOfProgram(failure, gatewayproto.ListPaths(s.conflicts.paths())), served)
}
