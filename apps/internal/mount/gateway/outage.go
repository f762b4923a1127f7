package gateway

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// fileCapabilities is the attribute that the kernel removes before a write.
//
// A write into the page cache sends no request that could fail. But after it has taken a file's attributes anew, the
// kernel asks for this one before the next write. So while the volume refuses changes, the gateway has it take them,
// says that every file has capabilities, and fails their removal, and with it the write.
const fileCapabilities = "security.capability"

// A healthView is the volume's health as the gateway last heard of it.
type healthView struct {
	isTroubled, blocks atomic.Bool

	mu      sync.Mutex
	changed chan struct{} // nil unless somebody waits
}

// nextChange is closed when the health changes, a request is interrupted, or something ends that requests wait for.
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
	isTroubled := now.State != fsproto.Healthy
	g.health.blocks.Store(now.Blocks)
	wasTroubled := g.health.isTroubled.Swap(isTroubled)
	g.health.wakeWaiters()
	if !isTroubled {
		g.requestDelivery(demand{})
		return
	}
	if g.keepUnderWay(now); !wasTroubled {
		for id := range g.nodes.lastWrites() {
			g.kernel.dropAttributes(id)
		}
	}
}

// admit fails if the volume would refuse a change.
func (g *gateway) admit() error {
	if !g.health.isTroubled.Load() {
		return nil
	}
	return g.call(fsproto.OpAdmit, nil, nil)
}

func (g *gateway) isRefusingWrites() bool {
	err := g.admit()
	return err != nil && !errors.Is(err, ipc.ErrDenied) // a read-only mount has none
}
