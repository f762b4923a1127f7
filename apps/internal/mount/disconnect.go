package mount

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
	"github.com/trustedfs/trustedfs/ipc"
)

// Linux ends a FUSE connection only when the last mount of it is gone. Every mount namespace that was made meanwhile
// has a copy of the mount, and unmounting removes no copy whose propagation is private. Such a copy would keep the
// volume unlocked, so the command has the gateway end the connection once no program uses it.

const (
	// firstRetry is the time between a change of the mount table and the first attempt to disconnect. The pauses then double up to lastRetry.
	firstRetry = 100 * time.Millisecond
	lastRetry  = 2 * time.Second
	// attemptsPerCommand lets a command outwait programs that use a copy of the mount only for a moment.
	attemptsPerCommand = 5
)

// disconnect ends the FUSE connection of a volume that has been unmounted. While the volume is in use, it fails with EBUSY and changes nothing.
func (m *Mount) disconnect() error {
	if !m.isConnected() {
		return nil
	}
	use := m.disconnectUnlessUsed()
	if use == "" || !m.isConnected() { // without a connection, the device number may have been another file system's
		return nil
	}
	m.noteDetached()
	m.logCause("in-use", "the volume is unmounted but stays unlocked, since "+use)
	return ipc.Explain(unix.EBUSY, fmt.Sprintf("%s is unmounted, but %s.\n"+
		"  The volume stays unlocked until that use ends, or until process %d gets SIGTERM", m.Point, use, os.Getpid()))
}

// disconnectUnlessUsed describes the use that has kept it from disconnecting, if any.
func (m *Mount) disconnectUnlessUsed() (use string) {
	table, err := mountTableOf("self")
	if err != nil {
		return fmt.Sprintf("the volume may still be mounted elsewhere (%v)", err)
	}
	if points := table.pointsOf(m.device); len(points) > 0 {
		return fmt.Sprintf("the volume is still mounted at %s in the mount namespace of its command", text.Escape(string(points[0])))
	}
	found := m.Point.survey(m.device)
	if use := found.overlayInUse(); use != "" {
		return use
	}
	if user, isFound := found.user(true); isFound {
		return fmt.Sprintf("%v still has a file open or its working directory in the volume", user)
	}
	switch err := m.gateway.Call(gatewayproto.OpDisconnect, nil, nil); {
	case err == nil:
		return ""
	case errors.Is(err, unix.EBUSY) && len(found.overlays) > 0: // the gateway cannot tell an overlay's cache from an open file
		return fmt.Sprintf("%v, or a process that tfs cannot inspect, still holds a file of the volume", found.overlays[0])
	default:
		return err.Error()
	}
}

func (m *Mount) isConnected() bool {
	return m.gateway.Call(gatewayproto.OpCheckConnection, nil, nil) == nil
}

// disconnectSoon is [Mount.disconnect] for a command that waits.
func (m *Mount) disconnectSoon() error {
	for attempts := 1; ; attempts++ {
		attempt := make(chan error, 1)
		go func() { attempt <- m.disconnect() }() // a gateway that has outlasted the mount may be waiting for the store
		select {
		case <-m.served:
			return nil
		case <-m.socket.ended:
			return nil
		case err := <-attempt:
			if !errors.Is(err, unix.EBUSY) || attempts == attemptsPerCommand {
				return err
			}
		}
		time.Sleep(firstRetry)
	}
}

// disconnectOnceUnused notices that any program has unmounted the volume. It takes over table, an open mountinfo file.
func (m *Mount) disconnectOnceUnused(table int) {
	defer unix.Close(table)
	for pause := firstRetry; ; {
		select {
		case <-m.served:
			return
		case <-time.After(pause):
		}
		if m.isAttached() {
			m.noteDetached() // a bind mount can bring the volume back
			awaitTableChange(table)
			pause = firstRetry
		} else if pause = min(2*pause, lastRetry); m.disconnect() == nil {
			return
		}
	}
}

// noteDetached tells other commands whether the volume has left its mount point.
func (m *Mount) noteDetached() {
	m.noting.Lock()
	defer m.noting.Unlock()
	if isDetached := isClosed(m.served) || !m.isAttached(); isDetached != m.isDetached {
		m.isDetached = isDetached
		m.OnDetached(isDetached)
	}
}
