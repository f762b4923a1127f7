package mount

import (
	"fmt"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
)

// unmountWhenIdle relies on [Point.detachUnlessBusy] to refuse while a file is open, or a program has its working directory there.
func (m *Mount) unmountWhenIdle() {
	var seen gatewayproto.RequestCount
	look := func() (wasUsed bool) {
		before := seen
		return m.gateway.Call(gatewayproto.OpUse, nil, &seen) != nil || seen != before
	}
	for usedAt := time.Now(); ; {
		select {
		case <-m.served:
			return
		case <-time.After(min(m.Idle/8, time.Minute)):
		}
		if look() || m.door.wasVisited.Swap(false) || m.isHostOfGuests() {
			usedAt = time.Now()
		}
		if time.Since(usedAt) < m.Idle {
			continue
		}
		// A mount that cannot save stays, as it would for 'tfs unmount'.
		if m.save() == nil && m.losses().DroppedErr() == nil && m.isAttached() && m.Point.detachUnlessBusy() == nil {
			m.logEvent("idle", fmt.Sprint("the volume is unmounted, since nothing has used it for ", m.Idle))
			return
		}
		look()
		usedAt = time.Now()
	}
}

func (m *Mount) isHostOfGuests() bool {
	doors := m.Mounts()
	return m.hosts() && doors.HaveHost() && hasGuests(doors.state, doors.systems[doors.host()])
}
