// Package client is the backup client. It has a volume's credential, and no key to the volume's content.
//
// The user trusts it with the volume's backups. It trusts sealed memory and the fs server. It trusts the backup server
// only to keep backups, and authenticates their labels. Of this module, it may import only ipc, the protocols and
// package wire.
package client

import (
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

// keepAlive is well below the time after which a server takes a client for gone, unless the server names a shorter one.
const keepAlive = 15 * time.Second

// A Client is the object on which [backupproto] is served.
type Client struct {
	sealed   *ipc.Cap
	stream   atomic.Pointer[wire.Stream] // nil without a relay
	peer     string                      // what error messages call the server
	identity *wire.Identity
	labels   cipher.AEAD
	slots    blockproto.Record // the store's own, if they are authentic

	mu           sync.Mutex
	conn         *wire.Conn
	broken       error // why conn is of no more use
	server       backupproto.Key
	timeout      time.Duration
	listed       []checkpoint // as listed when the connection began
	opened       *wire.Summary
	openedLabel  blockproto.Label
	openedBlocks uint64 // as the server has listed it
	isRestoring  bool
	isScanning   bool
	isChanging   bool // a change set is open

	isOpen    bool // the server has the checkpoint open on this connection
	hasHungUp sync.Cond
	reopened  chan struct{} // closed when the checkpoint is open again; nil unless reads are to wait for that
}

// New asks sealed memory for the volume's credential.
func New(sealed *ipc.Cap, stream *wire.Stream, isLocal bool) (*Client, error) {
	var keys keyproto.BackupKeys
	defer clear(keys.Identity[:])
	if err := sealed.Call(keyproto.OpBackupKeys, nil, &keys); err != nil {
		return nil, err
	}
	c := &Client{sealed: sealed, peer: "the backup server", slots: blockproto.Record(keys.Slots), broken: syscall.ENOTCONN}
	c.hasHungUp.L = &c.mu
	if c.stream.Store(stream); isLocal {
		c.peer = "the backup's target"
	}
	block, err := aes.NewCipher(keys.Labels[:])
	if err == nil {
		c.labels, err = cipher.NewGCMWithRandomNonce(block)
	}
	if err == nil {
		c.identity, err = wire.NewIdentity(keys.Identity[:])
	}
	return c, err
}

// Invoke implements [ipc.Object].
func (c *Client) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch stream := c.stream.Load(); {
	case call.Op == backupproto.OpIdentity:
		return &c.identity.Key, nil
	case stream == nil:
		return nil, syscall.ENOTCONN
	case call.Op == backupproto.OpProgress:
		return &backupproto.Progress{Sent: stream.Sent.Load(), Received: stream.Received.Load()}, nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.isScanning {
		return nil, syscall.EBUSY
	}
	switch call.Op {
	case backupproto.OpConnect:
		return ipc.Handle(call, c.connect)
	case backupproto.OpList:
		return ipc.Handle(call, c.list)
	case backupproto.OpPush:
		return ipc.Handle(call, c.push)
	case backupproto.OpPrune:
		return ipc.Handle(call, func(number *backupproto.Number) (ipc.Message, error) {
			return number, c.askWithLongTimeout(wire.Prune, number, number)
		})
	case backupproto.OpRetain:
		return ipc.Handle(call, c.retain)
	case backupproto.OpRedial:
		return ipc.Handle(call, c.redial)
	case backupproto.OpAwaitLoss:
		c.awaitLoss()
		return nil, nil
	case backupproto.OpOpen:
		return ipc.Handle(call, func(number *backupproto.Number) (ipc.Message, error) { return c.open(*number, call) })
	case backupproto.OpFetch:
		return ipc.Handle(call, c.fetch)
	}
	return nil, ipc.ErrUnknownOp
}

// Narrow implements [ipc.Object].
func (c *Client) Narrow(string) (ipc.Object, error) { return c, nil }

// Close implements [ipc.Object].
func (*Client) Close() {}

func (c *Client) connect(request *backupproto.Connect) (_ ipc.Message, err error) {
	if c.conn != nil {
		return nil, syscall.EISCONN
	}
	c.server, c.timeout = request.Server, request.Patience
	if c.conn, c.broken = c.identity.Dial(c.stream.Load(), c.server, request.Patience); c.broken != nil {
		return nil, c.lost(c.broken)
	}
	var theirs wire.Hello
	if err := c.ask(wire.Greet, &wire.Hello{Version: wire.Version, WantsQuote: request.WantsQuote, PCRs: request.PCRs}, &theirs); err != nil {
		return nil, err
	}
	var ours keyproto.Quote
	if theirs.WantsQuote {
		if ours, err = c.conn.Quote(c.sealed, wire.Client, theirs.PCRs); err != nil {
			return nil, err
		}
	}
	terms := wire.Terms{Idle: 3 * keepAlive}
	if err := c.ask(wire.Prove, &ours, map[bool]ipc.Message{true: &terms}[c.conn.IsExtended()]); err != nil {
		return nil, err
	}
	go c.sendKeepAlives(c.conn, min(max(terms.Idle/3, 10*time.Millisecond), keepAlive))
	greeting := &backupproto.Greeting{Quote: theirs.Quote}
	greeting.Nonce, err = c.conn.Nonce(wire.Server)
	return greeting, err
}

func (c *Client) sendKeepAlives(conn *wire.Conn, interval time.Duration) {
	for isCurrent := true; isCurrent; {
		if time.Sleep(interval); !c.mu.TryLock() {
			continue
		}
		// After a failure, the next call is told.
		switch isCurrent = c.conn == conn; {
		case !isCurrent:
		case !c.isChanging:
			_ = c.ask(wire.Ping, nil, nil)
		case conn.IsExtended():
			_ = c.send(wire.Ping, nil, nil)
		}
		if isCurrent && c.broken != nil && c.reopened != nil {
			c.hangUp()
		}
		c.mu.Unlock()
	}
}

func (c *Client) awaitLoss() {
	if c.reopened == nil {
		c.reopened = make(chan struct{})
	}
	for c.isOpen {
		c.hasHungUp.Wait()
	}
}

func (c *Client) hangUp() {
	c.isOpen = false
	c.hasHungUp.Broadcast()
	_ = c.stream.Load().Close() // it may be closed already
}

func (c *Client) redial(fd *ipc.FD) (ipc.Message, error) {
	c.hangUp()
	c.stream.Store(wire.NewStream(*fd))
	c.conn, c.broken = nil, cmp.Or(c.broken, error(syscall.ENOTCONN))
	return nil, nil
}

func (c *Client) retain(retained *backupproto.Retained) (ipc.Message, error) {
	if c.broken == nil && !c.conn.IsExtended() {
		return nil, errors.New("the backup server is of an earlier release, and can only keep the last so many checkpoints; use --keep alone")
	}
	removed := new(backupproto.Number)
	return removed, c.askWithLongTimeout(wire.Retain, retained, removed)
}

// acceptedCodes are the error codes that the server may report. The server must not be able to claim that a store is
// stale, or that a file is missing.
var acceptedCodes = []ipc.Code{ipc.ErrDenied, ipc.ErrIntegrity, ipc.Code(syscall.EBUSY), ipc.Code(syscall.EDQUOT), ipc.Code(syscall.ENOSPC), ipc.Code(syscall.EAGAIN)}

func (c *Client) refusal(frame wire.Frame) error {
	var failure wire.Failure
	if err := frame.Decode(&failure); err != nil || failure.Err == nil {
		return ipc.ErrProtocol
	}
	code := ipc.CodeOf(failure.Err)
	if !slices.Contains(acceptedCodes, code) || code == ipc.ErrIntegrity && !c.isRestoring { // otherwise the store would get the blame
		code = ipc.Code(syscall.EIO)
	}
	return ipc.Explain(code, c.peer+" says: "+failure.Err.Error())
}

func (c *Client) lost(err error) error {
	switch {
	case errors.Is(err, ipc.ErrDenied):
		c.broken = err
	case errors.Is(err, os.ErrDeadlineExceeded):
		c.broken = errors.New(c.peer + " did not answer in time")
	default:
		c.broken = fmt.Errorf("the connection to %s was lost: %v", c.peer, err) //nolint:errorlint // its errno is not one of a file
	}
	return c.broken
}

func (c *Client) send(kind wire.Kind, message ipc.Message, blocks []byte) error {
	if c.broken != nil {
		return c.broken
	}
	err := c.conn.Send(kind, message, blocks)
	if err == nil {
		return nil
	}
	c.conn.Timeout = time.Second
	frame, _ := c.conn.Receive()
	if frame.Kind == wire.Done { // the answer to an earlier request to save
		frame, _ = c.conn.Receive()
	}
	if frame.Kind == wire.Failed { // the server has said why before it hung up
		c.broken = c.refusal(frame)
		return c.broken
	}
	return c.lost(err)
}

// receive returns a frame of one of the given kinds.
func (c *Client) receive(kinds ...wire.Kind) (wire.Frame, error) {
	frame, err := c.conn.Receive()
	switch {
	case err != nil:
		return frame, c.lost(err)
	case frame.Kind == wire.Failed:
		c.broken = c.refusal(frame)
	case !slices.Contains(kinds, frame.Kind):
		return frame, c.lost(ipc.ErrProtocol)
	}
	return frame, c.broken
}

func (c *Client) ask(kind wire.Kind, request, reply ipc.Message) error {
	if err := c.send(kind, request, nil); err != nil {
		return err
	}
	frame, err := c.receive(wire.Done)
	if err != nil || reply == nil {
		return err
	}
	return frame.Decode(reply)
}

func (c *Client) askWithLongTimeout(kind wire.Kind, request, reply ipc.Message) error {
	return c.withLongTimeout(func() error { return c.ask(kind, request, reply) })
}

// withLongTimeout runs a request that may make the server go through all that it holds.
func (c *Client) withLongTimeout(talk func() error) error {
	if c.broken != nil {
		return c.broken
	}
	defer func(usual time.Duration) { c.conn.Timeout = usual }(c.conn.Timeout)
	c.conn.Timeout *= 15
	return talk()
}

// askForMany sends a request, and calls use for each frame of the kind each, until the server sends Done.
func (c *Client) askForMany(kind wire.Kind, request ipc.Message, each wire.Kind, use func(wire.Frame) error) error {
	for err := c.send(kind, request, nil); ; {
		var frame wire.Frame
		if err == nil {
			frame, err = c.receive(each, wire.Done)
		}
		if err != nil || frame.Kind == wire.Done {
			return err
		}
		if err = use(frame); err != nil {
			c.broken = err // the rest is unread
		}
	}
}
