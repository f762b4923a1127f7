//go:build !minimal

package store

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/internal/silence"
)

// A connection outlasts the block server. When the block server dies, fails or falls silent, the connection has it
// replaced (outage.go), and sends the successor what no commit has covered yet (resend.go).
type connection struct {
	renewal *ipc.Cap
	watch   silence.Watch
	session
	// hasLines says that the block server has the calls of a store without a head (lines.go).
	hasLines   bool
	otherLines []blockproto.Label
	// progress rises whenever the store has shown activity during a long call, or has taken a batch again.
	progress atomic.Uint64
	direct   directReader

	// The grant's channel has no window. It derives the others, and asks for the store's activity.
	grant, resender *channel
	attaching       sync.Mutex // keeps the windows from being closed; taken before mu

	mu sync.Mutex // guards all below, and each channel's server
	// epoch rises whenever a block server is given up. What the old block server acknowledges later does not count.
	epoch int
	outage
	expected expectation
	resend   resendLog
	advice   blockproto.Advice
}

var (
	errEmpty    = errors.New("the store is empty, as if its disk were not mounted")
	errReplaced = errors.New("the store no longer holds what was last saved here: another copy has taken its place, or another machine has removed its files")
)

func isLocalError(err error) bool { return errors.Is(err, errEmpty) || errors.Is(err, errReplaced) }

func (c *connection) locked(do func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	do()
}

func (c *connection) monitor() *ipc.Cap {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.grant.server
}

// attach takes over server, and brings it to the state of its predecessor.
func (c *connection) attach(server *ipc.Cap) (err error) {
	c.attaching.Lock()
	defer c.attaching.Unlock()
	for _, ch := range c.channels {
		derived := server
		if ch != c.grant {
			if derived, err = server.DeriveWithin(c.watch.Timeout, ch.rights, ""); err != nil {
				return err
			}
		}
		if c.locked(func() { ch.server, err = derived, c.failure }); err != nil {
			return err
		}
		if ch.window == nil {
			continue
		}
		if err := ch.attachWindow(derived, c.watch.Timeout); err != nil {
			return err
		}
	}
	return c.resume()
}

// resume checks that the store is still this session's, and sends again what it may have lost.
func (c *connection) resume() error {
	var isLoaded bool
	if c.locked(func() { isLoaded = c.expected.isLoaded }); !isLoaded {
		return nil
	}
	call := func(op ipc.Op, request, reply ipc.Message) error {
		return c.watch.Call(c.resender.server, silence.SyncTimeouts, op, request, reply)
	}
	found, err := c.reopen(call)
	if errors.Is(err, ipc.ErrFreshness) {
		return errReplaced
	}
	last := []byte(found.Checkpoint)
	if err == nil && found.Transactions > 0 {
		var length blockproto.Count
		err = call(blockproto.OpTransaction, new(found.Transactions-1), &length)
		last = c.resender.window[:min(length, blockproto.MaxTransaction)]
	}
	if err != nil {
		return err
	}
	var batches []keptBatch
	c.locked(func() { err, batches = c.expected.compare(found, digestOf(last)), c.resend.batches })
	for i := 0; i < len(batches) && err == nil; i++ {
		c.progress.Add(1)
		copy(c.resender.window, batches[i].blocks)
		err = call(blockproto.OpWrite, c.safeHints(&batches[i].Batch), nil)
	}
	return err
}

// hangUp ends all calls that are under way. The caller must not hold mu.
func (c *connection) hangUp() {
	defer c.direct.asked.Store(0)
	defer c.direct.replace(nil)
	for _, ch := range c.channels {
		var server *ipc.Cap
		if c.locked(func() { server = ch.server }); server != nil {
			server.Close()
		}
	}
}

// query makes a call that changes nothing. It waits for a store that is unavailable.
func (c *connection) query(ch *channel, timeouts int, op ipc.Op, request, reply ipc.Message) error {
	for attempt := 1; ; attempt++ {
		if err := c.awaitServer(); err != nil {
			return err
		}
		var server *ipc.Cap
		var epoch int
		var isDown bool
		if c.locked(func() { server, epoch, isDown = ch.server, c.epoch, c.isDown }); isDown {
			continue
		}
		err := c.watch.Call(server, timeouts, op, request, reply)
		if op == blockproto.OpOpen && errors.Is(err, ipc.ErrFreshness) { // passing this code on is safe, since the block server could as well report a second line
			return fmt.Errorf("%w: the store reports %s", ipc.ErrFreshness, ipc.Quote(err))
		}
		if op == blockproto.OpLoadLine && errors.Is(err, blockproto.ErrLineGone) {
			return ipc.Explain(blockproto.ErrLineGone, "the store lacks the files of that state")
		}
		if err == nil || errors.Is(err, blockproto.ErrLineGone) || !c.noteFailedQuery(epoch, err, attempt) {
			return sanitize(err)
		}
	}
}

// callOnce makes a call about what no later block server would have, such as a frozen checkpoint.
func (c *connection) callOnce(ch *channel, timeouts int, op ipc.Op, request, reply ipc.Message) error {
	server, epoch, err := c.serverOf(ch)
	if err != nil {
		return err
	}
	return c.callServer(server, epoch, timeouts, op, request, reply)
}

func (c *connection) serverOf(ch *channel) (server *ipc.Cap, epoch int, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return ch.server, c.epoch, c.unavailable()
}

func (c *connection) callServer(server *ipc.Cap, epoch, timeouts int, op ipc.Op, request, reply ipc.Message) error {
	err := c.watch.Call(server, timeouts, op, request, reply)
	if isHangUp(err) {
		c.noteFailedQuery(epoch, err, 1)
	}
	return sanitize(err)
}

// change makes a call that changes the store, and calls done under the lock if the call has succeeded. It never waits
// for an unavailable store, since its caller holds locks; see [Store.Retry].
func (c *connection) change(op ipc.Op, prepare func() (ipc.Message, error), reply ipc.Message, done func()) error {
	c.mu.Lock()
	server, epoch, timeouts, err := c.writer.server, c.epoch, c.changeTimeouts, c.unavailable()
	c.mu.Unlock()
	if err != nil {
		return err
	}
	request, err := prepare()
	if err != nil {
		return err
	}
	err = c.watch.Call(server, timeouts, op, request, reply)
	defer c.notifyObserver()
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case epoch != c.epoch:
		return cmp.Or(c.failure, error(interruption{cmp.Or(c.cause, sanitize(ipc.ErrGone))}))
	case err == nil:
		done()
		return nil
	}
	return c.noteFailedChange(err)
}

// An expectation is what a block server may show when it loads the store again.
type expectation struct {
	isLoaded bool
	blockproto.Loaded
	last    blockproto.Label
	offered map[digest]bool // the commits that were sent since, and not acknowledged
	// isInDoubt says that the store has carried out one of the offered commits, which the volume counts as failed.
	isInDoubt bool
}

func (e *expectation) offer(commit digest) {
	if e.offered == nil {
		e.offered = map[digest]bool{}
	}
	e.offered[commit] = true
}

// compare checks what a new block server shows, whose last commit has the digest last. Counting transactions is not
// enough, because another machine's commit adds one too.
func (e *expectation) compare(found blockproto.Loaded, last digest) error {
	switch {
	case bytes.Equal(found.Checkpoint, e.Checkpoint) && found.Transactions == e.Transactions:
	case e.offered[last]:
		e.isInDoubt = true
	case len(found.Checkpoint) == 0:
		return errEmpty
	default:
		return errReplaced
	}
	return nil
}
