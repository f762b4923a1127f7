//go:build minimal

package ipc

import (
	"syscall"
)

// A minimal task makes and takes every call by socket, and nothing observes it.

type (
	clientFastPath struct{}
	serverFastPath struct{}
)

func (*Cap) findDirectEndpoint()                                 {}
func (*Cap) chooseTransport(*header, waitLimit) error            { return nil }
func (*Cap) redirectToSocket()                                   {}
func (*Cap) closeMailbox()                                       {}
func (*Call) takeMail(*buffer) bool                              { return false }
func (*Call) postMail() bool                                     { return false }
func (*Call) pinToCaller()                                       {}
func (*Call) offerMailbox() (Message, error)                     { return nil, ErrUnknownOp }
func (*Call) leaveFastPath()                                     {}
func (*endpoint) registerDirect(FD)                              {}
func (*endpoint) unregisterDirect()                              {}
func (e *endpoint) dispatchObserved(call *Call) (Message, error) { return e.dispatch(call) }

func (c *Cap) exchangeObserved(_ header, buf *buffer, timeout waitLimit) (err error) {
	if err = c.fd.send(&buf.codec); err == nil {
		buf.codec, err = c.fd.receive(buf, timeout)
	}
	return err
}

// ErrMinimal is what a minimal server answers to a call that only the full one has.
var ErrMinimal = Explain(syscall.ENOSYS, "the placement minimal cannot do this; use --placement split")
