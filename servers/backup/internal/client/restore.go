package client

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

// storePatience bounds each wait for the block server that a checkpoint is copied to.
const storePatience = 10 * time.Minute

func (c *Client) open(number backupproto.Number, call *ipc.Call) (ipc.Message, error) {
	summary := &wire.Summary{}
	c.isRestoring = true
	if err := c.askPatiently(wire.Open, &number, summary); err != nil {
		return nil, err
	}
	label, err := c.openLabel(number, summary.Label)
	if err != nil {
		return nil, err
	}
	if label.IsDamaged || label.contents != digestOf(summary) {
		return nil, fmt.Errorf("%w: checkpoint %d was altered on the backup server", ipc.ErrIntegrity, number)
	}
	for _, k := range c.held {
		if k.Number == number {
			c.openedBlocks = k.Blocks
		}
	}
	c.openedLabel = blockproto.Label(label.State)
	if c.opened = summary; len(c.slots) > 0 && keyproto.GenerationOf(c.slots) >= keyproto.GenerationOf(summary.Slots) { // passphrases go back with neither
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
	r.client.mu.Lock()
	defer r.client.mu.Unlock()
	if err := r.client.send(wire.Read, extents, nil); err != nil {
		return nil, err
	}
	frame, err := r.client.receive(wire.Done)
	copy(r.window, frame.Blocks)
	return nil, err
}

func (r *remoteStore) Narrow(string) (ipc.Object, error) {
	return &remoteStore{client: r.client, summary: r.summary}, nil
}

func (r *remoteStore) Close() { r.window.Close() }

// fetch verifies nothing. The fs server does, when it is started on the copy.
func (c *Client) fetch(fd *ipc.FD) (ipc.Message, error) {
	store, err := ipc.Adopt(*fd)
	if err != nil {
		return nil, err
	}
	defer store.Close()
	if c.opened == nil {
		return nil, syscall.EINVAL
	}
	window, memory, err := ipc.NewWindow(blockproto.WindowSize)
	if err != nil {
		return nil, err
	}
	defer window.Close()
	call := func(op ipc.Op, request, reply ipc.Message) error {
		if err := store.CallWithin(storePatience, op, request, reply); err != nil {
			return fmt.Errorf("writing the store: %s", ipc.Quote(err))
		}
		return nil
	}
	var key keyproto.Blob
	if err := c.sealed.Call(keyproto.OpLayoutKey, nil, &key); err != nil {
		return nil, err
	}
	opening := blockproto.Opening{LoadRequest: blockproto.LoadRequest{Writable: true}}
	_, _ = rand.Read(opening.Session[:]) // never fails
	copy(opening.Key[:], key)
	checkpoint := blockproto.LabelledCheckpoint{Checkpoint: blockproto.Checkpoint{Record: c.opened.Record, Last: true}, Label: c.openedLabel}
	open := func() error { return call(blockproto.OpOpen, &opening, &blockproto.Opened{}) }
	commit := func() error { return call(blockproto.OpCheckpointAs, &checkpoint, &blockproto.Advice{}) }
	if err := call(blockproto.OpAttach, &memory, nil); err != nil {
		return nil, err
	}
	if errors.Is(store.CallWithin(storePatience, blockproto.OpHasLines, nil, nil), syscall.ENOSYS) {
		open = func() error { return call(blockproto.OpLoad, &opening.LoadRequest, &blockproto.Loaded{}) }
		commit = func() error { return call(blockproto.OpCheckpoint, &checkpoint.Checkpoint, nil) }
	}
	opening.Offer(window)
	if err := open(); err != nil {
		return nil, err
	}
	left, isOver := int64(c.openedBlocks), false
	if err := c.askForMany(wire.Fetch, wire.Changes, func(frame wire.Frame) error {
		found, err := frame.Changes()
		if err != nil {
			return err
		}
		if isOver {
			return ipc.ErrProtocol
		}
		isOver = len(frame.Blocks) < wire.MaxBlockBytes
		var batch blockproto.Batch
		for _, extent := range found.Blocks {
			if left -= int64(extent.End - extent.Start); left < 0 {
				return fmt.Errorf("%w: the backup server sends more than it has listed", ipc.ErrProtocol)
			}
			batch.Writes = append(batch.Writes, blockproto.Write{Extent: extent, Hints: blockproto.New})
		}
		copy(window, frame.Blocks)
		return call(blockproto.OpWrite, &batch, nil)
	}); err != nil {
		return nil, err
	}
	return nil, cmp.Or(call(blockproto.OpSetKeys, &c.opened.Slots, nil), commit())
}
