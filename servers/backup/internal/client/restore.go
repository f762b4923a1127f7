package client

import (
	"cmp"
	"fmt"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

func (c *Client) open(number backupproto.Number, call *ipc.Call) (ipc.Message, error) {
	summary := &wire.Summary{}
	c.isRestoring = true
	if err := c.askWithLongTimeout(wire.Open, &number, summary); err != nil {
		return nil, err
	}
	label, err := c.openLabel(number, summary.Label)
	if err != nil {
		return nil, err
	}
	if label.IsDamaged || label.contents != digestOf(summary) {
		return nil, fmt.Errorf("%w: checkpoint %d was altered on %s", ipc.ErrIntegrity, number, c.peer)
	}
	for _, k := range c.listed {
		if k.Number == number {
			c.openedBlocks = k.Blocks
		}
	}
	if c.reopened != nil && blockproto.Label(label.State) != c.openedLabel {
		return nil, fmt.Errorf("%s now has another checkpoint %d", c.peer, number)
	}
	if c.openedLabel, c.isOpen = blockproto.Label(label.State), true; c.reopened != nil {
		close(c.reopened)
		c.reopened = make(chan struct{})
	}
	if c.opened = summary; len(c.slots) > 0 && keyproto.GenerationOf(c.slots) >= keyproto.GenerationOf(summary.Slots) { // the newer key slots win, so that a restore does not undo a change of passphrase
		summary.Slots = c.slots
	}
	fd, _, err := call.Grant(&remoteStore{client: c, summary: summary}, ipc.Read)
	return &fd, err
}

// A remoteStore is a read-only block server whose blocks come from the backup server as they are asked for.
type remoteStore struct {
	client  *Client
	summary *wire.Summary
	window  ipc.Window
}

func (r *remoteStore) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case blockproto.OpAttach:
		return ipc.Handle(call, func(fd *ipc.FD) (_ ipc.Message, err error) {
			r.window.Close()
			r.window, err = ipc.MapWindow(*fd, blockproto.WindowSize)
			return nil, err
		})
	case blockproto.OpKeys:
		return &blockproto.Keys{Slots: r.summary.Slots, HasCheckpoint: true}, nil
	case blockproto.OpLoad:
		return &blockproto.Loaded{Checkpoint: r.summary.Record}, nil
	case blockproto.OpRead:
		return ipc.Handle(call, r.read)
	}
	return nil, ipc.ErrUnknownOp
}

func (r *remoteStore) read(extents *blockproto.Extents) (ipc.Message, error) {
	c := r.client
	c.mu.Lock()
	defer c.mu.Unlock()
	for deadline := time.Now().Add(c.timeout / 2); ; { // the fs server has the same timeout as the connection
		err := cmp.Or(c.broken, error(syscall.ENOTCONN))
		if c.isOpen {
			var frame wire.Frame
			if err = c.send(wire.Read, extents, nil); err == nil {
				frame, err = c.receive(wire.Done)
			}
			if copy(r.window, frame.Blocks); err == nil || c.reopened == nil {
				return nil, err
			}
			c.hangUp()
		}
		if !c.awaitReopening(deadline) {
			return nil, err
		}
	}
}

// awaitReopening waits without the lock until the checkpoint is open again, and reports whether that came in time.
func (c *Client) awaitReopening(deadline time.Time) bool {
	reopened := c.reopened
	c.mu.Unlock()
	defer c.mu.Lock()
	select {
	case <-reopened:
		return time.Now().Before(deadline)
	case <-time.After(time.Until(deadline)):
		return false
	}
}

func (r *remoteStore) Narrow(string) (ipc.Object, error) {
	return &remoteStore{client: r.client, summary: r.summary}, nil
}

func (r *remoteStore) Close() { r.window.Close() }
