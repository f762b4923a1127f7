package mount

import (
	"cmp"
	"errors"
	"os"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/health"
	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// withVolume lends use a new capability. The session's own capability may be busy, and it fails every Sync once an app has
// lost mapped pages.
func (m *Mount) withVolume(use func(*ipc.Cap) error) error {
	volume, err := m.volume.Grant("fs", "", m.volume.Rights())
	if err != nil {
		return err
	}
	defer volume.Close()
	return use(volume)
}

func (m *Mount) call(op ipc.Op) error {
	if m.ReadOnly {
		return nil
	}
	return m.withVolume(func(volume *ipc.Cap) error { return volume.Call(op, nil, nil) })
}

func isClosed(signal <-chan struct{}) bool {
	select {
	case <-signal:
		return true
	default:
		return false
	}
}

// save makes all that was written in the mount durable and anchored, apart from what [gatewayproto.Losses] lists as dropped.
func (m *Mount) save() (err error) {
	if isClosed(m.served) {
		err = m.saveAfterUnmounting()
	} else {
		err = m.writeBack()
	}
	return cmp.Or(m.call(fsproto.OpAnchor), err)
}

// deliverBacklog is called after unmounting. It fails while the gateway has write-back that the volume cannot take.
func (m *Mount) deliverBacklog() error {
	if !isClosed(m.hasBacklog) {
		return nil
	}
	if err := m.gateway.Call(gatewayproto.OpAwaitWrites, nil, new(gatewayproto.ByteCount)); !errors.Is(err, ipc.ErrGone) { // the gateway ends as soon as its backlog is empty
		return err
	}
	return nil
}

// losses returns an incomplete report once the mount's tasks have ended.
func (m *Mount) losses() *gatewayproto.Losses {
	var losses gatewayproto.Losses
	_ = m.gateway.Call(gatewayproto.OpLosses, nil, &losses)
	_ = m.withVolume(func(volume *ipc.Cap) (err error) {
		losses.Health, err = health.Of(volume)
		return err
	})
	losses.IsGuest = m.volume.IsGuest()
	return &losses
}

// saveAfterUnmounting also has the volume's other mounts write back, since they end with this one.
func (m *Mount) saveAfterUnmounting() error {
	if err := m.deliverBacklog(); err != nil || m.volume.IsGuest() || m.ReadOnly {
		return err
	}
	return cmp.Or(m.Mounts().WriteBack(m.Point), m.call(fsproto.OpSync))
}

// AwaitSaving takes the outcome of [Mount.Serve]. Linux unmounts without asking the file system, so the volume may still
// have changes that it cannot save. AwaitSaving then waits until the store is back, a signal comes, or the user gives up
// the changes.
func (m *Mount) AwaitSaving(served error, signals <-chan os.Signal) error {
	defer close(m.savingEnded)
	if isClosed(m.givenUp) && served == nil && !m.volume.IsGuest() && !m.ReadOnly {
		return m.Mounts().WriteBack(m.Point)
	}
	for wasHealthy := false; !isClosed(m.givenUp); {
		failure := m.saveAfterUnmounting()
		if failure == nil && served == nil && isClosed(m.hasBacklog) {
			return m.awaitTask(m.Task)
		}
		if failure == nil {
			return served
		}
		losses := m.losses()
		switch losses.Health.State {
		case fsproto.Failed:
			return losses.GivenUp(string(m.Point), failure)
		case fsproto.Healthy: // the store has just come back, or the tasks are gone
			if wasHealthy {
				return cmp.Or(served, failure)
			}
			wasHealthy = true
			continue
		}
		if wasHealthy = false; !isClosed(m.awaitsStore) {
			m.logEvent("health", "the volume is unmounted, and keeps its changes until the store takes them")
			m.noteDetached()
			close(m.awaitsStore)
		}
		select {
		case <-signals:
			return losses.GivenUp(string(m.Point), failure)
		case <-m.givenUp:
		case <-time.After(time.Second):
		}
	}
	return served
}
