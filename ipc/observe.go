//go:build !minimal

package ipc

import "sync/atomic"

// An Observer times all calls that a process makes and serves.
type Observer interface {
	// Begin returns the time, or 0 if the observer is not to be told of this call.
	Begin() int64
	Called(began int64, op Op)
	Served(began int64, op Op, by *Server)
}

var observer atomic.Pointer[Observer]

// Observe sets the process's one observer.
func Observe(o Observer) { observer.Store(&o) }

func beginObserving() (Observer, int64) {
	if o := observer.Load(); o != nil {
		return *o, (*o).Begin()
	}
	return nil, 0
}

func (c *Cap) exchangeObserved(head header, buf *buffer, timeout waitLimit) error {
	o, began := beginObserving()
	err := c.exchange(head, buf, timeout)
	if began != 0 {
		o.Called(began, head.op)
	}
	return err
}

func (e *endpoint) dispatchObserved(call *Call) (Message, error) {
	callBegins(call)
	o, began := beginObserving()
	reply, err := e.dispatch(call)
	if began != 0 {
		o.Served(began, call.Op, e.server)
	}
	callEnds(call)
	return reply, err
}

// callBegins and callEnds do nothing. 'tfs trace' attaches its probes to them, since most calls make no system call.

//go:noinline
func callBegins(*Call) {}

//go:noinline
func callEnds(*Call) {}
