package client

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// saveBytes is how much is sent before the server is asked to save it. Twice that is the most that a failure can cost.
const saveBytes = 7 << 20

// A sink sends on what a scan finds. Its calls come while the push waits for the scan.
type sink struct {
	ipc.Refusal
	client *Client
	window ipc.Window

	from          progress   // with the new mark
	resumes       wire.Token // the token to resume from, or nil
	savedAt       uint64     // in bytes that were sent
	isSavePending bool       // the server has yet to say that it has saved
}

func (s *sink) Invoke(call *ipc.Call) (ipc.Message, error) {
	s.client.mu.Lock()
	defer s.client.mu.Unlock()
	if call.Op == fsproto.OpFound {
		return ipc.Handle(call, func(found *fsproto.Found) (ipc.Message, error) { return nil, s.take(found, nil) })
	}
	return ipc.Handle(call, func(found *fsproto.FoundUpTo) (ipc.Message, error) { return nil, s.take(&found.Found, &found.Reached) })
}

// take sends what a scan has found. reached is nil if the scan does not report its progress.
func (s *sink) take(found *fsproto.Found, reached *fsproto.Stretch) error {
	c := s.client
	size, err := wire.SizeOf(found.Blocks)
	if err == nil && !c.isChanging { // not earlier, or a scan that is refused would displace one that runs
		if err = s.begin(); err == nil && reached != nil {
			err = s.report(with(fsproto.Stretch{}, s.from.passed)) // with any stretch, the next scan reports what is dropped
		}
	}
	if err == nil {
		err = c.send(wire.Changes, found, s.window[:size])
	}
	if err != nil || reached == nil {
		return err
	}
	return s.report(with(*reached, s.from.passed))
}

func (s *sink) begin() error {
	c := s.client
	if c.isChanging, c.conn.Hash = true, sha256.New(); s.resumes != nil {
		return c.askWithLongTimeout(wire.Resume, &wire.Resumption{Start: s.from.Start, Token: s.resumes}, nil)
	}
	return c.askWithLongTimeout(wire.Begin, &s.from.Start, nil)
}

func (s *sink) report(passed []fsproto.Stretch) error {
	c := s.client
	sent := c.stream.Load().Sent.Load()
	report := wire.Progress{Token: c.sealProgress(&progress{s.from.Start, s.from.mark, passed}), Save: sent-s.savedAt >= saveBytes}
	if report.Save {
		if err := s.awaitSaving(); err != nil {
			return err
		}
		s.savedAt, s.isSavePending = sent, true
	}
	return c.send(wire.Reach, &report, nil)
}

func (s *sink) awaitSaving() error {
	if !s.isSavePending {
		return nil
	}
	s.isSavePending = false
	return s.client.withLongTimeout(func() error {
		_, err := s.client.receive(wire.Done)
		return err
	})
}

// findBase returns the newest checkpoint that the volume descends from. If the server has an unfinished change set that
// the volume descends from too, findBase sets up the sink to resume it.
func (c *Client) findBase(request *backupproto.Push, known marks, s *sink) (base checkpoint, err error) {
	for _, k := range c.listed {
		if !request.Full && !k.IsDamaged && slices.Contains(known, k.mark) {
			base = k
		}
	}
	s.from.Start = wire.Start{Number: max(c.newest(), request.Above) + 1, Base: base.Number}
	pending, token, err := c.pending()
	if token == nil || pending.Number != s.from.Number || !slices.Contains(known, pending.mark) || pending.Base != 0 && pending.Base != base.Number {
		return base, err
	}
	if s.from, s.resumes = pending, token; pending.Base == 0 {
		base = checkpoint{}
	}
	return base, nil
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
	known, s := parseMarks(stored), &sink{Refusal: ipc.Refusal{Err: ipc.ErrNoParts}, client: c}
	base, err := c.findBase(request, known, s)
	if err != nil {
		return nil, err
	}
	made := checkpoint{mark: newMark(c.server)}
	if made.Number, made.Time, s.from.mark = s.from.Number, time.Now().Unix(), made.mark; made.Number == 0 {
		return nil, fmt.Errorf("%w: %s has used up all numbers", ipc.ErrProtocol, c.peer)
	}
	defer func() { c.isChanging = false }()
	scanned, err := c.scan(volume, s, fsproto.ScanRequest{Since: base.generation, Marks: known.with(made.mark, base.mark)})
	if err != nil {
		return nil, err
	}
	summary := &wire.Summary{Slots: c.slots, Record: scanned.Checkpoint}
	made.State, made.Files, made.generation, made.contents = scanned.State, scanned.Files, scanned.Generation, digestOf(summary)
	summary.Label = c.sealLabel(&made)
	if err := c.commit(summary); err != nil {
		return nil, err
	}
	return &backupproto.Pushed{Checkpoint: made.Checkpoint, Base: base.Number, SentBytes: c.stream.Load().Sent.Load()}, nil
}

func (c *Client) scan(volume *ipc.Cap, s *sink, request fsproto.ScanRequest) (scanned fsproto.Scanned, err error) {
	if err = syscall.ENOSYS; c.conn.IsExtended() {
		scanned, err = c.scanBy(fsproto.OpScanOn, volume, s, request)
	}
	if errors.Is(err, syscall.ENOSYS) && !c.isChanging { // the server, or the mount that this command works through, is of an earlier release
		s.resumes = nil
		scanned, err = c.scanBy(fsproto.OpScan, volume, s, request)
	}
	if err == nil {
		return scanned, s.awaitSaving()
	}
	if errors.Is(err, ipc.ErrIntegrity) && c.isChanging && c.conn.IsExtended() { // a resumed scan would only fail at the same block again
		_ = c.send(wire.Abandon, nil, nil)
	}
	c.broken = err // the server is in the middle of a change set, which ends with the connection
	return scanned, err
}

// scanBy runs the scan without the lock, so that keep-alives reach the server while the scan finds nothing.
func (c *Client) scanBy(op ipc.Op, volume *ipc.Cap, s *sink, plain fsproto.ScanRequest) (scanned fsproto.Scanned, err error) {
	request := fsproto.ScanOnRequest{ScanRequest: plain, Passed: s.from.passed}
	if s.window, request.Window, err = ipc.NewWindow(fsproto.ScanWindow); err != nil {
		return scanned, err
	}
	defer s.window.Close()
	var served ipc.FD
	if request.Sink, served, err = ipc.Pair(); err != nil {
		request.Window.Close()
		return scanned, err
	}
	c.isScanning = true
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		c.isScanning = false
	}()
	server := ipc.Serve(served, s, 0)
	defer server.Stop()
	defer server.Wait()
	err = volume.Call(op, map[ipc.Op]ipc.Message{fsproto.OpScan: &request.ScanRequest, fsproto.OpScanOn: &request}[op], &scanned)
	return scanned, err
}

func (c *Client) commit(summary *wire.Summary) error {
	var theirs wire.Digest
	if err := c.askWithLongTimeout(wire.Finish, summary, &theirs); err != nil {
		return err
	}
	if theirs != *c.conn.EndHash() {
		c.broken = errors.New(c.peer + " has logged other changes than were sent; nothing was committed")
		return c.broken
	}
	return c.askWithLongTimeout(wire.Commit, nil, nil)
}
