package gateway

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A controller answers the calls of the command that has mounted the volume.
type controller struct {
	ipc.Refusal
	*gateway
}

func (s controller) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case gatewayproto.OpSettle:
		return nil, s.applyChanges()
	case gatewayproto.OpFlushPages:
		s.flushPages()
		return nil, nil
	case gatewayproto.OpCountUses:
		s.kernel.dropAttributes(fuse.FUSE_ROOT_ID) // every path leads through the root, so even a read from the cache causes a request
		return new(gatewayproto.RequestCount(s.uses.Load())), nil
	case gatewayproto.OpRelease:
		return ipc.Handle(call, func(at *fsproto.Cursor) (ipc.Message, error) {
			s.evict(at.File, func() bool { return !s.nodes.knows(at.File) })
			s.unpinAll()
			return nil, nil
		})
	case gatewayproto.OpCheckConnection:
		return nil, s.checkConnection()
	case gatewayproto.OpDisconnect:
		return nil, s.disconnect()
	case gatewayproto.OpLosses:
		return s.losses()
	case gatewayproto.OpAwaitWrites:
		s.writing.Lock()
		written := gatewayproto.ByteCount(s.written.Load())
		s.writing.Unlock()
		return &written, s.awaitDelivery()
	}
	return nil, ipc.ErrUnknownOp
}
