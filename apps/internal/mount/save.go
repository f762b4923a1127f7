package mount

import (
	"cmp"
	"errors"
	"os"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/health"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// withVolume lends a new capability. The session's own may be busy, and fails every Sync once an app has lost mapped pages.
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

// save makes all that was written in the mount durable and anchored, apart from what [Losses] lists as dropped.
func (m *Mount) save() (err error) {
	if !isClosed(m.served) {
		err = m.writeBack()
	} else {
		err = m.deliverBacklog()
	}
	return cmp.Or(m.call(fsproto.OpAnchor), err)
}

// deliverBacklog comes after unmounting. It fails while the gateway has write-back that the volume cannot take.
func (m *Mount) deliverBacklog() error {
	if !isClosed(m.hasBacklog) {
		return nil
	}
	if err := m.gateway.Call(OpWritten, nil, new(ByteCount)); !errors.Is(err, ipc.ErrGone) { // it ends as soon as it has none
		return err
	}
	return nil
}

// losses says less about a mount whose tasks have ended.
func (m *Mount) losses() *Losses {
	var losses Losses
	_ = m.gateway.Call(OpLosses, nil, &losses)
	_ = m.withVolume(func(volume *ipc.Cap) (err error) {
		losses.health, err = health.Of(volume)
		return err
	})
	losses.isGuest = m.volume.IsGuest()
	return &losses
}

// AwaitSaving comes after [Mount.Serve]. Linux lets anybody unmount without asking, so the volume may still have changes
// that it cannot save. It then waits for the store, until that is back, a signal comes or the user gives them up.
func (m *Mount) AwaitSaving(signals <-chan os.Signal, onWaiting func()) error {
	defer close(m.isOver)
	var lost error
	for !isClosed(m.givenUp) {
		failure := m.deliverBacklog()
		if failure == nil && isClosed(m.hasBacklog) {
			lost = m.awaitTask(m.Task)
		}
		isDelivered := failure == nil
		if isDelivered && !m.volume.IsGuest() {
			failure = m.call(fsproto.OpSync)
		}
		if failure == nil {
			return lost
		}
		losses := m.losses()
		if losses.health.State == fsproto.Healthy && isDelivered {
			return lost // closing the volume tries again, or says that its tasks are gone
		}
		if losses.health.State == fsproto.Failed {
			return losses.givenUp(m.Point, failure)
		}
		if !isClosed(m.isBehind) {
			onWaiting()
			close(m.isBehind)
		}
		select {
		case <-signals:
			return losses.givenUp(m.Point, failure)
		case <-m.givenUp:
		case <-time.After(time.Second):
		}
	}
	return lost
}
