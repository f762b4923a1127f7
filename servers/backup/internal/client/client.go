// Package client is the backup client. It has a volume's credential and no key to its content.
package client

import (
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

// keepAlive is well below the time after which a server takes a client for gone.
const keepAlive = 15 * time.Second

// A Client is the object on which [backupproto] is served.
type Client struct {
	sealed   *ipc.Cap
	stream   *wire.Stream // nil without a relay
	identity *wire.Identity
	labels   cipher.AEAD
	slots    blockproto.Record // the store's own, if they are authentic

	mu           sync.Mutex
	conn         *wire.Conn
	broken       error // why conn is of no more use
	server       backupproto.Key
	held         []checkpoint // as listed when the connection began
	opened       *wire.Summary
	openedLabel  blockproto.Label
	openedBlocks uint64 // as the server has listed it
	isRestoring  bool
}

// New asks sealed memory for the volume's credential.
func New(sealed *ipc.Cap, stream *wire.Stream) (*Client, error) {
	var keys keyproto.BackupKeys
	defer clear(keys.Identity[:])
	if err := sealed.Call(keyproto.OpBackupKeys, nil, &keys); err != nil {
		return nil, err
	}
	c := &Client{sealed: sealed, stream: stream, slots: blockproto.Record(keys.Slots), broken: syscall.ENOTCONN}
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
	switch {
	case call.Op == backupproto.OpIdentity:
		return &c.identity.Key, nil
	case c.stream == nil:
		return nil, syscall.ENOTCONN
	case call.Op == backupproto.OpProgress:
		return &backupproto.Progress{Sent: c.stream.Sent.Load(), Received: c.stream.Received.Load()}, nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch call.Op {
	case backupproto.OpConnect:
		return ipc.Handle(call, c.connect)
	case backupproto.OpList:
		return ipc.Handle(call, c.list)
	case backupproto.OpPush:
		return ipc.Handle(call, c.push)
	case backupproto.OpPrune:
		return ipc.Handle(call, func(number *backupproto.Number) (ipc.Message, error) {
			return number, c.askPatiently(wire.Prune, number, number)
		})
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
	c.server = request.Server
	if c.conn, c.broken = c.identity.Dial(c.stream, c.server, request.Patience); c.broken != nil {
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
	if err := c.ask(wire.Prove, &ours, nil); err != nil {
		return nil, err
	}
	go c.stayAlive()
	greeting := &backupproto.Greeting{Quote: theirs.Quote}
	greeting.Nonce, err = c.conn.Nonce(wire.Server)
	return greeting, err
}

func (c *Client) stayAlive() {
	for range time.Tick(keepAlive) {
		if c.mu.TryLock() {
			_ = c.ask(wire.Ping, nil, nil) // the next call is told
			c.mu.Unlock()
		}
	}
}

// believable are the failures that the server may name. It is not for it to say that a store is stale, or a file missing.
var believable = []ipc.Code{ipc.ErrDenied, ipc.ErrIntegrity, ipc.Code(syscall.EBUSY), ipc.Code(syscall.EDQUOT), ipc.Code(syscall.ENOSPC)}

func (c *Client) refusal(frame wire.Frame) error {
	var failure wire.Failure
	if err := frame.Decode(&failure); err != nil || failure.Err == nil {
		return ipc.ErrProtocol
	}
	code := ipc.CodeOf(failure.Err)
	if !slices.Contains(believable, code) || code == ipc.ErrIntegrity && !c.isRestoring { // or the store would get the blame
		code = ipc.Code(syscall.EIO)
	}
	return ipc.Explain(code, "the backup server says: "+failure.Err.Error())
}

func (c *Client) lost(err error) error {
	switch {
	case errors.Is(err, ipc.ErrDenied):
		c.broken = err
	case errors.Is(err, os.ErrDeadlineExceeded):
		c.broken = errors.New("the backup server did not answer in time")
	default:
		c.broken = fmt.Errorf("the connection to the backup server was lost: %v", err) //nolint:errorlint // its errno is not one of a file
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
	c.conn.Patience = time.Second
	if frame, _ := c.conn.Receive(); frame.Kind == wire.Failed { // it has said why before it hung up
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

// askPatiently is for what may make the server go through all that it holds.
func (c *Client) askPatiently(kind wire.Kind, request, reply ipc.Message) error {
	if c.broken != nil {
		return c.broken
	}
	defer func(usual time.Duration) { c.conn.Patience = usual }(c.conn.Patience)
	c.conn.Patience *= 15
	return c.ask(kind, request, reply)
}

// askForMany passes on each frame of a kind, up to the server's last word.
func (c *Client) askForMany(kind, each wire.Kind, use func(wire.Frame) error) error {
	for err := c.send(kind, nil, nil); ; {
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
