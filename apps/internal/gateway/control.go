package gateway

import (
	"github.com/trustedfs/trustedfs/apps/internal/mount"
	"github.com/trustedfs/trustedfs/ipc"
)

// A controller is the gateway as the command that mounted it sees it.
type controller struct {
	ipc.Refusal
	*gateway
}

func (s controller) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case mount.OpSettle:
		return nil, s.settle()
	case mount.OpLaunder:
		s.launder()
		return nil, nil
	case mount.OpLosses:
		return s.losses()
	case mount.OpWritten:
		s.writing.Lock()
		written := mount.ByteCount(s.written.Load())
		s.writing.Unlock()
		return &written, s.awaitDelivery()
	}
	return nil, ipc.ErrUnknownOp
}

func (controller) Narrow(string) (ipc.Object, error) { return nil, ipc.ErrNoParts }
