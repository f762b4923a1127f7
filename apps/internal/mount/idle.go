package mount

import (
	"fmt"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
)

// unmountWhenIdle relies on [Point.checkUnused] and [Point.Detach] to refuse while a file is open, or a program has its working directory there.
func (m *Mount) unmountWhenIdle() {
	var seen gatewayproto.RequestCount
	poll := func() (wasUsed bool) {
		before := seen
		return m.gateway.Call(gatewayproto.OpCountUses, nil, &seen) != nil || seen != before
	}
	for usedAt := time.Now(); ; {
		select {
		case <-m.served:
			return
		case <-time.After(min(m.Idle/8, time.Minute)):
		}
		if poll() || m.socket.wasUsed.Swap(false) || m.isHostOfGuests() {
			usedAt = time.Now()
		}
		if time.Since(usedAt) < m.Idle {
			continue
		}
		// A mount that cannot save stays, as it would for 'tfs unmount'.
		if m.isAttached() && !m.isMountedElsewhere() && m.save() == nil && m.losses().DroppedErr() == nil && m.detachIfStillIdle(poll) {
			m.logEvent("idle", fmt.Sprint("the volume is unmounted, since nothing has used it for ", m.Idle))
			return
		}
		poll()
		usedAt = time.Now()
	}
}

// detachIfStillIdle looks once more, since a program may have begun to use the mount while the volume was being saved.
func (m *Mount) detachIfStillIdle(poll func() (wasUsed bool)) bool {
	poll() // saving counts as a use
	time.Sleep(min(m.Idle/8, time.Second))
	return m.Point.checkUnused() == nil && m.isAttached() && !poll() && m.Point.Detach(false) == nil
}

// isMountedElsewhere looks for a bind mount or an overlay, which would keep the volume unlocked. It logs what it finds.
func (m *Mount) isMountedElsewhere() bool {
	var use string
	table, _ := mountTableOf("self") // Start has shown that it can be read
	if point, isFound := table.secondPoint(m.device, m.Point); isFound {
		use = "it is also mounted at " + text.Escape(string(point))
	} else {
		use = m.Point.survey(m.device).overlayInUse()
	}
	if use != "" {
		m.logCause("idle", "the volume is idle but stays mounted, since "+use)
	}
	return use != ""
}

func (m *Mount) isHostOfGuests() bool {
	mounts := m.Mounts()
	return m.hosts() && mounts.HaveHost() && hasGuests(mounts.state, mounts.systems[mounts.host()])
}
