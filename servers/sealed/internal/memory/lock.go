package memory

import (
	"bytes"
	"fmt"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/keyslots"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// A locking is the outcome of the one attempt to lock the volume.
type locking struct {
	by    *client
	mode  sealedproto.Mode
	slots *keyslots.Slots // nil if they are damaged
	err   error           // why it was not locked
}

// lock checks the credential and then locks the volume. In this order, other commands need not wait for Argon2 or for a
// wrong passphrase.
func (c *client) lock(request *sealedproto.UnsealRequest) error {
	m := c.Memory
	if m.asked {
		return fmt.Errorf("%w: the secret is released only once", ipc.ErrDenied)
	}
	m.asked = true
	c.noteOpener()
	var slots *keyslots.Slots
	err := request.Mode.Check()
	switch {
	case err != nil:
	case request.Mode == sealedproto.ModeCreate:
		slots, m.keys, err = m.create()
	default:
		slots, err = m.unlock(request)
		m.keys = request.Keys
	}
	if err == nil {
		err = m.Anchors.Lock(m.Master.Volume(), request.Mode.Writes())
	}
	m.locked = &locking{c, request.Mode, slots, err}
	if err != nil {
		clear(m.Credential.Text)
	}
	return err
}

// slotsUnderLock returns the request's slots, or nil if they are damaged. If
// they have changed since the volume was locked, the credential must open the new ones.
func (c *client) slotsUnderLock(request *sealedproto.UnsealRequest) (*keyslots.Slots, error) {
	m := c.Memory
	if m.locked == nil {
		if err := c.lock(request); m.locked == nil { // the secret has been released
			return nil, err
		}
	}
	locked, volume := m.locked, m.Master.Volume()
	// The TPM has checked the measurements of the caller that locked, and of no other.
	if m.locked = nil; locked.by != c || locked.mode != request.Mode {
		return nil, fmt.Errorf("%w: the volume was locked by another caller, or in another mode", ipc.ErrDenied)
	}
	if locked.err != nil || request.Mode == sealedproto.ModeCreate || bytes.Equal(request.Keys, m.keys) {
		return locked.slots, locked.err
	}
	slots, err := m.unlock(request)
	if m.keys = request.Keys; err == nil && m.Master.Volume() != volume {
		err = ipc.Explain(syscall.EBUSY, "the store was replaced while it was being opened")
	}
	return slots, err
}
