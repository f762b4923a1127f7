package mount

import (
	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/posix"
)

// A host is a mount as its gateway sees it.
type host struct {
	ipc.Refusal
	onUnmounted func()
}

func (h host) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case posix.OpIsKilled:
		return ipc.Handle(call, (*posix.Thread).IsKilled)
	case gatewayproto.OpUnmounted:
		h.onUnmounted()
		return nil, nil
	}
	return nil, ipc.ErrUnknownOp
}
