package store

import (
	"bytes"
	"errors"
	"sync"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// maxAttempts bounds the block servers that one call may see die.
const maxAttempts = 8

// A connection outlasts the block server: when that dies, the call is made again
// to its successor, through the same window.
type connection struct {
	renewal *ipc.Cap
	timeout time.Duration
	load    blockproto.LoadRequest

	mu       sync.Mutex
	channels []*channel
	epoch    int // counts the block servers
	// givenUp is final. Nobody knows whether the unanswered call was carried out,
	// so no commit may follow it.
	givenUp error

	// A successor must show this, or the commit that is under way.
	shown   *blockproto.Loaded // nil until the store is loaded
	offered blockproto.Record  // the last checkpoint that was sent
	// failing says that the last change failed. If a sync did, acknowledged writes
	// are lost, and only the block server that saw it knows.
	failing bool
}

type channel struct {
	server *ipc.Cap
	rights ipc.Rights
	window ipc.Window
	memory ipc.FD
}

// attach derives the channels from server, and closes that.
func (c *connection) attach(server *ipc.Cap) error {
	defer server.Close()
	for _, ch := range c.channels {
		derived, err := server.DeriveWithin(c.timeout, ch.rights, "")
		if err != nil {
			return err
		}
		ch.server = derived
		memory, err := ch.memory.Dup()
		if err == nil {
			err = derived.CallWithin(c.timeout, blockproto.OpAttach, &memory, nil)
		}
		if err != nil {
			return err
		}
	}
	if c.shown == nil {
		return nil
	}
	var found blockproto.Loaded
	if err := c.channels[0].server.CallWithin(commitPatience*c.timeout, blockproto.OpLoad, &c.load, &found); err != nil {
		return err
	}
	// The store was unlocked for a moment, and another machine's writer may have had it.
	if bytes.Equal(found.Checkpoint, c.shown.Checkpoint) && found.Transactions-c.shown.Transactions <= 1 ||
		bytes.Equal(found.Checkpoint, c.offered) && found.Transactions == 0 {
		return nil
	}
	return syscall.ESTALE
}

func (c *connection) locked(do func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	do()
}

// change makes a call that changes the store, and then calls done if it has succeeded.
func (c *connection) change(ch *channel, op ipc.Op, request ipc.Message, done func()) error {
	defer stage.StoreWrite.End(stage.Begin())
	err := c.call(ch, commitPatience*c.timeout, op, request, nil)
	c.locked(func() {
		if c.failing = err != nil; err == nil {
			done()
		}
	})
	return err
}

func (c *connection) hangUp() {
	for _, ch := range c.channels {
		if ch.server != nil {
			ch.server.Close()
		}
	}
}

// reconnect replaces the block server of the given epoch, unless somebody has.
func (c *connection) reconnect(dead int) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.epoch != dead || c.givenUp != nil {
		return c.givenUp
	}
	c.epoch++
	c.givenUp = ipc.ErrGone
	for attempt := 0; attempt < maxAttempts && c.renewal != nil && !c.failing && worthRetrying(c.givenUp); attempt++ {
		c.hangUp()
		server, err := ipc.Renew(c.renewal)
		if err != nil {
			break
		}
		c.givenUp = c.attach(server)
	}
	return c.givenUp
}

// worthRetrying includes a store that the dead block server has not yet let go of.
func worthRetrying(err error) bool {
	return errors.Is(err, ipc.ErrGone) || errors.Is(err, syscall.EBUSY)
}

func (c *connection) giveUp(why error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.givenUp = why
	c.hangUp() // so that nobody else has to wait as long
}

func (c *connection) call(ch *channel, timeout time.Duration, op ipc.Op, request, reply ipc.Message) error {
	for attempt := 1; ; attempt++ {
		c.mu.Lock()
		server, epoch, err := ch.server, c.epoch, c.givenUp
		c.mu.Unlock()
		if err != nil {
			return distrust(err)
		}
		err = server.CallWithin(timeout, op, request, reply)
		switch gone := errors.Is(err, ipc.ErrGone); {
		case gone && attempt < maxAttempts:
			_ = c.reconnect(epoch) // the next turn sees if it has given up
		case gone || errors.Is(err, ipc.ErrTimeout):
			c.giveUp(err)
		default:
			return distrust(err)
		}
	}
}
