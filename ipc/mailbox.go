//go:build !minimal

package ipc

import (
	"sync/atomic"
	"time"
)

// A mailbox is a window that carries the short messages of a busy capability, at a fraction of the socket's cost. The
// socket still stands for the capability, which ends when the socket does. The socket also carries descriptors, long
// messages, and every message to a side that sleeps.
//
// A peer that breaks the rules below only garbles or delays its own calls.
type mailbox struct {
	toServer, toClient mailSlot
}

const (
	mailboxSize = 16 << 10
	// busyAfter is the number of calls after which a capability gets a mailbox.
	busyAfter = 16
)

// A mailSlot carries messages in one direction. Only its receiver empties it.
type mailSlot struct {
	state, length atomic.Uint32
	data          [mailboxSize/2 - 8]byte
}

const (
	bySocket uint32 = iota // the receiver reads only the socket, until it has a message
	empty
	blocked // empty, and the receiver must be woken
	full
)

// A mailboxOffer holds the window, if the side that sends it was able to make one.
type mailboxOffer []FD

func (o *mailboxOffer) Wire(c *Codec) {
	present := len(*o) > 0
	if c.Bool(&present); present {
		*o = append(*o, -1)[:1]
		c.FD(&(*o)[0])
	}
}

// post reports whether it has delivered what c holds. If not, the receiver will look in the socket.
func (t *mailSlot) post(c *Codec) bool {
	if !c.isSecret && len(c.fds) == 0 && len(c.data) <= len(t.data) {
		t.length.Store(uint32(copy(t.data[:], c.data)))
		if t.state.CompareAndSwap(empty, full) {
			return true
		}
		if t.state.CompareAndSwap(blocked, full) {
			futexWake(&t.state)
			return true
		}
	}
	t.useSocket()
	return false
}

func (t *mailSlot) useSocket() {
	if t.state.Swap(bySocket) == blocked {
		futexWake(&t.state)
	}
}

// expect readies the slot for the peer's next message. Call it before sending the message that the peer will answer.
func (t *mailSlot) expect() { t.state.Store(empty) }

// await is a [probe] for the next message.
func (t *mailSlot) await(limit time.Duration) bool {
	if limit > 0 && (t.state.CompareAndSwap(empty, blocked) || t.state.Load() == blocked) {
		futexWait(&t.state, blocked, limit)
	}
	state := t.state.Load()
	return state != empty && state != blocked
}

// take copies the message out of the slot. If the slot holds none, the message will come through the socket.
func (t *mailSlot) take(buf *buffer) (Codec, bool) {
	if t.state.Swap(bySocket) != full {
		return Codec{}, false
	}
	n := copy(buf.data[:], t.data[:min(int64(t.length.Load()), int64(len(t.data)))])
	return Codec{decoding: true, data: buf.data[:n]}, true
}

// openMailbox fails only if the server stalls. It ignores other failures, since the socket can carry every message.
func (c *Cap) openMailbox(timeout waitLimit) error {
	var offer, answer mailboxOffer
	window, fd, err := NewWindow(mailboxSize)
	if err == nil {
		offer = mailboxOffer{fd}
	}
	switch err = c.call(timeout, opMailbox, &offer, &answer); {
	case err != nil || len(answer) == 0:
	case window != nil:
		answer[0].Close()
	default:
		window, err = MapWindow(answer[0], mailboxSize)
	}
	c.fdMu.RLock()
	defer c.fdMu.RUnlock()
	if err == nil && window != nil && c.fd >= 0 {
		c.fast.mail.Store(mailboxIn(window))
		return nil
	}
	if window.Close(); err == ErrTimeout { //nolint:errorlint // a wrapped one is only the server's word
		return err
	}
	return nil
}

func (call *Call) openMailbox(offer *mailboxOffer) (_ Message, err error) {
	var window Window
	answer := mailboxOffer{}
	if len(*offer) > 0 {
		window, err = MapWindow((*offer)[0], mailboxSize)
	} else {
		answer = mailboxOffer{-1}
		window, answer[0], err = NewWindow(mailboxSize)
	}
	if err == nil {
		call.mail.close()
		call.mail, call.header.byMail = mailboxIn(window), false
	}
	return &answer, err
}
