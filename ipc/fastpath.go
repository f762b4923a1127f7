//go:build !minimal

package ipc

import (
	"sync/atomic"
)

// The ways round the socket: a function call (direct.go) and a mailbox (mailbox.go, wait.go).

type clientFastPath struct {
	spinner spinner // guarded by the capability's turn
	calls   atomic.Uint64
	mail    atomic.Pointer[mailbox] // nil until it is busy
	direct  *endpoint               // nil unless it is served directly
}

// chooseTransport fails only if the server stalls.
func (c *Cap) chooseTransport(head *header, timeout waitLimit) (stalled error) {
	if c.fast.direct == nil && c.fast.calls.Add(1) == busyAfter {
		stalled = c.openMailbox(timeout)
	}
	if head.byMail = c.fast.mail.Load() != nil; head.byMail {
		head.pinned = pinnedProcessor()
	}
	return stalled
}

// exchange replaces the request in buf by its reply.
func (c *Cap) exchange(head header, buf *buffer, timeout waitLimit) (err error) {
	if c.fast.direct != nil {
		return c.fast.direct.callDirectly(&buf.codec, buf)
	}
	mail := c.fast.mail.Load()
	if head.byMail {
		mail.toClient.expect()
	}
	if mail == nil || !mail.toServer.post(&buf.codec) {
		if err := c.fd.send(&buf.codec); err != nil {
			return err
		}
	}
	if head.byMail {
		if head.pinned != 0 || !c.fast.spinner.spin(mail.toClient.await) {
			blockBriefly(mail.toClient.await)
		}
		if reply, posted := mail.toClient.take(buf); posted {
			buf.codec = reply
			return nil
		}
	}
	buf.codec, err = c.fd.receive(buf, timeout)
	return err
}

func (c *Cap) redirectToSocket() {
	if mail := c.fast.mail.Load(); mail != nil {
		mail.toServer.useSocket()
		mail.toClient.useSocket()
	}
}

func (c *Cap) closeMailbox() { c.fast.mail.Swap(nil).close() }

type serverFastPath struct {
	waiter   Waiter
	mail     *mailbox
	isDirect bool
}

// takeMail reports whether the next request has come that way.
func (call *Call) takeMail(buf *buffer) (received bool) {
	if !call.header.byMail {
		call.waiter.Leave()
		return false
	}
	call.waiter.waitBriefly(call.mail.toServer.await)
	call.codec, received = call.mail.toServer.take(buf)
	return received
}

// postMail reports whether the reply has gone that way.
func (call *Call) postMail() bool {
	if !call.header.byMail || call.endpoint.revoked.Load() { // then the socket refuses the reply
		return false
	}
	call.mail.toServer.expect()
	return call.mail.toClient.post(&call.codec)
}

func (call *Call) pinToCaller() {
	if call.header.byMail = call.header.byMail && call.mail != nil; call.header.byMail {
		call.waiter.pinTo(call.header.pinned)
	}
}

func (call *Call) offerMailbox() (Message, error) {
	if call.isDirect {
		return nil, ErrUnknownOp
	}
	return Handle(call, call.openMailbox)
}

func (call *Call) leaveFastPath() {
	if call.waiter.Leave(); call.mail != nil {
		call.mail.toClient.useSocket()
		call.mail.close()
	}
}
