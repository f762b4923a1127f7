package mount

import (
	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/posix"
)

// gatewayCallbacks answers the calls that a gateway makes on the command that has mounted the volume.
type gatewayCallbacks struct {
	ipc.Refusal
	onUnmounted func()
}

func (c gatewayCallbacks) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case posix.OpIsKilled:
		return ipc.Handle(call, (*posix.Thread).IsKilled)
	case gatewayproto.OpUnmounted:
		c.onUnmounted()
		return nil, nil
	}
	return nil, ipc.ErrUnknownOp
}
