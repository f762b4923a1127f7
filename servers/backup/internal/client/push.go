package client

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A sink sends on what a scan finds. Its calls come while the push waits for the scan.
type sink struct {
	ipc.Refusal
	client *Client
	window ipc.Window
	start  *wire.Start // until it is sent
}

func (s *sink) Invoke(call *ipc.Call) (ipc.Message, error) {
	return ipc.Handle(call, func(found *fsproto.Found) (ipc.Message, error) {
		size, err := wire.SizeOf(found.Blocks)
		if err == nil && s.start != nil { // only now, or a scan that is refused would displace one that runs
			s.client.conn.Hash = sha256.New()
			err, s.start = s.client.askPatiently(wire.Begin, s.start, nil), nil
		}
		if err != nil {
			return nil, err
		}
		return nil, s.client.send(wire.Changes, found, s.window[:size])
	})
}

func (c *Client) push(request *backupproto.Push) (ipc.Message, error) {
	volume, err := ipc.Adopt(request.Volume)
	if err != nil {
		return nil, err
	}
	defer volume.Close()
	if len(c.slots) == 0 {
		return nil, fmt.Errorf("%w: the store's key slots were altered or are missing; 'tfs key add STORE --recovery-file F' makes a new one", ipc.ErrIntegrity)
	}
	var stored fsproto.Marks
	if err := cmp.Or(c.listAll(), volume.Call(fsproto.OpMarks, nil, &stored)); err != nil {
		return nil, err
	}
	var base checkpoint
	known := parseMarks(stored)
	for _, k := range c.held {
		if !request.Full && !k.IsDamaged && slices.Contains(known, k.mark) {
			base = k
		}
	}
	made := checkpoint{mark: newMark(c.server)}
	made.Number, made.Time = max(c.newest(), request.Above)+1, time.Now().Unix()
	if made.Number == 0 {
		return nil, fmt.Errorf("%w: the backup server has used up all numbers", ipc.ErrProtocol)
	}
	scanned, err := c.scan(volume, &wire.Start{Number: made.Number, Base: base.Number}, fsproto.ScanRequest{Since: base.generation, Marks: known.with(made.mark, base.mark)})
	if err != nil {
		return nil, err
	}
	summary := &wire.Summary{Slots: c.slots, Record: scanned.Checkpoint}
	made.State, made.Files, made.generation, made.contents = scanned.State, scanned.Files, scanned.Generation, digestOf(summary)
	summary.Label = c.sealLabel(&made)
	if err := c.commit(summary); err != nil {
		return nil, err
	}
	return &backupproto.Pushed{Checkpoint: made.Checkpoint, Base: base.Number, SentBytes: c.stream.Sent.Load()}, nil
}

func (c *Client) scan(volume *ipc.Cap, start *wire.Start, request fsproto.ScanRequest) (scanned fsproto.Scanned, err error) {
	s := &sink{Refusal: ipc.Refusal{Err: ipc.ErrNoParts}, client: c, start: start}
	if s.window, request.Window, err = ipc.NewWindow(fsproto.ScanWindow); err != nil {
		return scanned, err
	}
	defer s.window.Close()
	var served ipc.FD
	if request.Sink, served, err = ipc.Pair(); err != nil {
		request.Window.Close()
		return scanned, err
	}
	server := ipc.Serve(served, s, 0)
	err = volume.Call(fsproto.OpScan, &request, &scanned)
	server.Wait()
	if server.Stop(); err != nil {
		c.broken = err // the server is in the middle of a change set, which it gives up with the connection
	}
	return scanned, err
}

func (c *Client) commit(summary *wire.Summary) error {
	var theirs wire.Digest
	if err := c.askPatiently(wire.Finish, summary, &theirs); err != nil {
		return err
	}
	if theirs != *c.conn.EndHash() {
		c.broken = errors.New("the backup server has logged other changes than were sent; nothing was committed")
		return c.broken
	}
	return c.askPatiently(wire.Commit, nil, nil)
}
