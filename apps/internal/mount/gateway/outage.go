package gateway

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// fileCapabilities is the extended attribute that the kernel removes before a write.
//
// A write into the page cache sends no request that could fail. But once the kernel has fetched a file's attributes anew,
// it asks for this extended attribute before the next write. So while the volume refuses changes, the gateway drops the
// kernel's cached attributes, claims that every file has capabilities, and fails their removal. The write then fails too.
const fileCapabilities = "security.capability"

// A healthView is the volume's health as the gateway last heard of it.
type healthView struct {
	isUnhealthy, blocks atomic.Bool

	mu      sync.Mutex
	changed chan struct{} // nil unless somebody waits
}

// nextChange returns a channel that is closed when the health changes, a request is interrupted, or something ends that
// requests wait for.
func (h *healthView) nextChange() <-chan struct{} {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.changed == nil {
		h.changed = make(chan struct{})
	}
	return h.changed
}

func (h *healthView) wakeWaiters() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.changed != nil {
		close(h.changed)
		h.changed = nil
	}
}

func (g *gateway) noteHealth(now fsproto.Health) {
	isUnhealthy := now.State != fsproto.Healthy
	g.health.blocks.Store(now.Blocks)
	wasUnhealthy := g.health.isUnhealthy.Swap(isUnhealthy)
	g.health.wakeWaiters()
	if !isUnhealthy {
		g.requestDelivery(deliveryScope{})
		return
	}
	if g.keepInFlight(now); !wasUnhealthy {
		for id := range g.nodes.lastWrites() {
			g.kernel.dropAttributes(id)
		}
	}
}

// admit fails if the volume would refuse a change.
func (g *gateway) admit() error {
	if !g.health.isUnhealthy.Load() {
		return nil
	}
	return g.call(fsproto.OpAdmit, nil, nil)
}

func (g *gateway) isRefusingWrites() bool {
	err := g.admit()
	return err != nil && !errors.Is(err, ipc.ErrDenied) // a read-only mount has no writes to refuse
}
