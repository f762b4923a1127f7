package ipc

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
)

// A Server serves a root capability and all that are derived from it, each on a
// goroutine of its own, so that a slow call delays no other capability.
type Server struct {
	allowance int
	direct    bool
	root      *endpoint

	mu sync.Mutex // guards the derivation tree and the accounts
}

// An endpoint is the server's end of one capability.
type endpoint struct {
	server  *Server
	fd      FD
	object  Object
	rights  Rights
	revoked atomic.Bool
	ended   chan struct{}
	callMu  sync.Mutex // held while the object is in use
	cookie  uint64     // identifies the client's socket, if the client may call directly

	parent   *endpoint
	children map[*endpoint]struct{}
	account  *int // live capabilities of this client
}

// Serve serves object with all rights on root, and returns at once.
//
// Each capability derived directly from the root opens a client's account, which
// may hold at most allowance capabilities. So no client can use up the server's
// descriptors or threads.
func Serve(root FD, object Object, allowance int) *Server {
	return (&Server{allowance: allowance}).start(root, object)
}

func (s *Server) start(root FD, object Object) *Server {
	s.root = s.newEndpoint(root, object, All)
	go s.root.serve()
	return s
}

// Wait blocks until the holder of the root capability has closed it. The supervisor stops a server in this way. Derived
// capabilities are still served afterwards.
func (s *Server) Wait() { <-s.root.ended }

// Stop ends all capabilities and waits until their objects are closed.
func (s *Server) Stop() {
	s.root.end()
	s.Wait()
	s.root.revokeDerived()
}

func (s *Server) newEndpoint(fd FD, object Object, rights Rights) *endpoint {
	return &endpoint{
		server: s, fd: fd, object: object, rights: rights,
		ended: make(chan struct{}), children: map[*endpoint]struct{}{},
	}
}

func (e *endpoint) serve() {
	buf := buffers.Get().(*buffer)
	call := &Call{Rights: e.rights, endpoint: e}
	for err := error(nil); err == nil; {
		err = e.serveOne(call, buf)
	}
	buffers.Put(buf)
	e.end()
	call.leaveFastPath()
	e.remove()
}

func (e *endpoint) serveOne(call *Call, buf *buffer) (err error) {
	if !call.takeMail(buf) {
		if call.codec, err = e.fd.receive(buf, waitLimit{}); err != nil {
			return err
		}
	}
	if err := e.answer(call, buf); err != nil {
		return err
	}
	defer buf.wipeIf(call.codec.isSecret)
	if call.postMail() {
		return nil
	}
	if err := e.fd.send(&call.codec); !errors.Is(err, syscall.ETOOMANYREFS) {
		return err
	}
	encodeReply(&call.codec, buf, nil, syscall.ETOOMANYREFS)
	return e.fd.send(&call.codec)
}

// answer replaces the request in call by its reply.
func (e *endpoint) answer(call *Call, buf *buffer) error {
	e.callMu.Lock()
	defer e.callMu.Unlock()
	if e.revoked.Load() { // requests that were queued before the hang-up still arrive
		call.codec.closeFDs()
		return ErrGone
	}
	reply, failure := e.dispatchObserved(call)
	call.codec.closeFDs()
	buf.wipeIf(call.codec.isSecret)
	encodeReply(&call.codec, buf, reply, failure)
	if failure = call.codec.checkSize(); failure != nil {
		call.codec.closeFDs()
		encodeReply(&call.codec, buf, nil, failure)
	}
	return nil
}

func encodeReply(c *Codec, buf *buffer, reply Message, failure error) {
	*c = Codec{data: buf.data[:0]}
	if c.Error(&failure); failure == nil {
		orEmpty(reply).Wire(c)
	}
}

func (e *endpoint) dispatch(call *Call) (Message, error) {
	call.header = header{}
	call.header.Wire(&call.codec)
	call.Op = call.header.op
	call.pinToCaller()
	switch {
	case call.codec.err != nil:
		return nil, call.codec.err
	case call.Op == opDerive:
		return Handle(call, e.narrow)
	case call.Op == opMailbox:
		return call.offerMailbox()
	case call.Op == opRevoke:
		e.revokeDerived()
		return nil, nil
	case !e.rights.Has(call.Op.needs()):
		return nil, errLacksRight
	}
	return e.object.Invoke(call)
}

var errLacksRight = fmt.Errorf("%w: the capability lacks the right to do this; to write, an app needs --grant PATH:rw", ErrDenied)

func (e *endpoint) narrow(request *deriveRequest) (Message, error) {
	if !e.rights.Has(request.rights) || request.selector != "" && !e.rights.Has(Read) { // naming a part tells whether it exists
		return nil, errLacksRight
	}
	object, err := e.object.Narrow(request.selector)
	if err != nil {
		return nil, err
	}
	fd, _, err := e.derive(object, request.rights)
	return &fd, err
}

func (e *endpoint) derive(object Object, rights Rights) (client FD, end func(), err error) {
	defer func() {
		if err != nil {
			object.Close()
		}
	}()
	e.server.mu.Lock()
	defer e.server.mu.Unlock()
	account := e.account
	if account == nil {
		account = new(int)
	}
	if e.revoked.Load() {
		return -1, nil, ErrGone
	}
	if *account >= e.server.allowance {
		return -1, nil, fmt.Errorf("a client may hold at most %d capabilities: %w", e.server.allowance, syscall.EMFILE)
	}
	client, fd, err := Pair()
	if err != nil {
		return -1, nil, err
	}
	child := e.server.newEndpoint(fd, object, rights)
	child.parent, child.account = e, account
	e.children[child] = struct{}{}
	*account++
	child.registerDirect(client)
	go child.serve()
	return client, child.end, nil
}

// end stops e from serving further calls.
func (e *endpoint) end() {
	e.server.mu.Lock()
	defer e.server.mu.Unlock()
	e.endLocked()
}

func (e *endpoint) endLocked() {
	if !e.revoked.Swap(true) {
		e.fd.hangUp()
	}
}

func (e *endpoint) revokeDerived() {
	e.server.mu.Lock()
	subtree := []*endpoint{e}
	for i := 0; i < len(subtree); i++ {
		for child := range subtree[i].children {
			child.endLocked()
			subtree = append(subtree, child)
		}
	}
	e.server.mu.Unlock()
	for _, descendant := range subtree[1:] {
		<-descendant.ended
	}
}

// remove takes e out of the derivation tree. Its children move up, where the holders of its ancestors can still revoke
// them.
func (e *endpoint) remove() {
	e.unregisterDirect()
	// The lock is taken only to wait for a direct call that is under way. Later calls must be refused and not kept
	// waiting, because Close may need locks that their callers hold.
	e.callMu.Lock()
	object := e.object
	e.callMu.Unlock()
	object.Close()

	e.server.mu.Lock()
	if e.parent != nil {
		for child := range e.children {
			child.parent = e.parent
			e.parent.children[child] = struct{}{}
		}
		delete(e.parent.children, e)
		*e.account--
	}
	e.server.mu.Unlock()
	e.fd.Close()
	close(e.ended)
}
