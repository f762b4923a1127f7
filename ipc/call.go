package ipc

import (
	"fmt"
	"syscall"
)

// An Object is what one capability stands for. Its methods are never called
// concurrently, but those of different objects are.
type Object interface {
	// Invoke answers a call whose [Op] the capability's rights allow. A nil
	// reply is [Empty].
	Invoke(call *Call) (Message, error)
	// Narrow returns the object for a capability derived from this one.
	Narrow(selector string) (Object, error)
	// Close runs once, when the capability has ended.
	Close()
}

// A Call is one request, valid until [Object.Invoke] returns.
type Call struct {
	Op     Op
	Rights Rights // of the capability that was called

	codec    Codec
	endpoint *endpoint
	header   header

	serverFastPath // kept from one call to the next, except in direct calls
}

// ErrUnknownOp is what an [Object] returns for a call that it does not have.
var ErrUnknownOp = fmt.Errorf("unknown call: %w", syscall.ENOSYS)

// Handle decodes the request of call and passes it to serve.
func Handle[T any, Request interface {
	*T
	Message
}](call *Call, serve func(Request) (Message, error)) (Message, error) {
	request := Request(new(T))
	if err := call.codec.decode(request); err != nil {
		return nil, err
	}
	return serve(request)
}

// Grant returns a new capability for object. The new capability counts as derived from the one that was called, and so
// is revoked with it. The server can also revoke it by calling end. If Grant fails, it closes object.
func (call *Call) Grant(object Object, rights Rights) (fd FD, end func(), err error) {
	return call.endpoint.derive(object, rights)
}

// Refusal is an [Object] that answers everything with one error. A server that
// cannot start serves it, so that its clients learn why.
type Refusal struct{ Err error }

// Invoke implements [Object].
func (r Refusal) Invoke(*Call) (Message, error) { return nil, r.Err }

// Narrow implements [Object].
func (r Refusal) Narrow(string) (Object, error) { return nil, r.Err }

// Close implements [Object].
func (Refusal) Close() {}

// ErrNoParts is what an [Object] returns from Narrow for a selector that it has no use for.
var ErrNoParts = fmt.Errorf("this capability cannot be narrowed to a path: %w", syscall.EINVAL)
