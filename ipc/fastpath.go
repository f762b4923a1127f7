//go:build !minimal

package ipc

import (
	"sync/atomic"
)

// A call can bypass the socket in two ways: as a function call (direct.go), or through a mailbox (mailbox.go, wait.go).

type clientFastPath struct {
	spinner spinner // guarded by the capability's callMu
	calls   atomic.Uint64
	mail    atomic.Pointer[mailbox] // nil until the capability is busy
	direct  *endpoint               // nil unless the capability is served directly
}

// chooseTransport notes in head whether the call uses the mailbox. It fails only if the server stalls.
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

// takeMail reports whether the next request has come through the mailbox.
func (call *Call) takeMail(buf *buffer) (received bool) {
	if !call.header.byMail {
		call.waiter.Leave()
		return false
	}
	call.waiter.waitBriefly(call.mail.toServer.await)
	call.codec, received = call.mail.toServer.take(buf)
	return received
}

// postMail reports whether the reply has gone through the mailbox.
func (call *Call) postMail() bool {
	if !call.header.byMail || call.endpoint.revoked.Load() { // a revoked socket refuses the reply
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
