//go:build !minimal

package ipc

import (
	"sync"

	"golang.org/x/sys/unix"
)

// ServeDirectly is [Serve] for a server that shares its process with clients that trust it. Their calls run on their
// own goroutines, with no timeout, and never touch the socket. The socket still stands for the capability, so passing
// it on and revoking it work as usual.
func ServeDirectly(root FD, object Object, allowance int) *Server {
	return (&Server{allowance: allowance, direct: true}).start(root, object)
}

// Serves reports whether c may be a capability of the server that was called. Unlike [Cap.IsOwn], it is
// false for one that another server of this process serves directly.
func (call *Call) Serves(c *Cap) bool {
	return c.IsOwn() && (c.fast.direct == nil || c.fast.direct.server == call.endpoint.server)
}

// directEndpoints holds the endpoints that are served directly, by the cookie of the client's socket.
var directEndpoints = struct {
	sync.Mutex
	byCookie map[uint64]*endpoint
}{byCookie: map[uint64]*endpoint{}}

// cookie returns a number that no other socket has ever had, or 0.
func (fd FD) cookie() uint64 {
	cookie, _ := unix.GetsockoptUint64(int(fd), unix.SOL_SOCKET, unix.SO_COOKIE)
	return cookie
}

func (e *endpoint) registerDirect(client FD) {
	if !e.server.direct {
		return
	}
	directEndpoints.Lock()
	defer directEndpoints.Unlock()
	if e.cookie = client.cookie(); e.cookie != 0 {
		directEndpoints.byCookie[e.cookie] = e
	}
}

func (e *endpoint) unregisterDirect() {
	directEndpoints.Lock()
	defer directEndpoints.Unlock()
	delete(directEndpoints.byCookie, e.cookie)
}

func (c *Cap) findDirectEndpoint() {
	directEndpoints.Lock()
	defer directEndpoints.Unlock()
	if len(directEndpoints.byCookie) > 0 {
		c.fast.direct = directEndpoints.byCookie[c.fd.cookie()]
	}
}

// callDirectly replaces the request in c by its reply, ready to be decoded.
func (e *endpoint) callDirectly(c *Codec, buf *buffer) error {
	call := &Call{Rights: e.rights, endpoint: e, serverFastPath: serverFastPath{isDirect: true}, codec: Codec{decoding: true, data: c.data, fds: c.fds}}
	err := e.answer(call, buf)
	*c = Codec{decoding: true, data: call.codec.data, fds: call.codec.fds}
	return err
}

// IsOwn reports whether this process serves c. Calling such a capability on
// behalf of a client could mean waiting for oneself.
func (c *Cap) IsOwn() bool {
	c.fdMu.RLock()
	defer c.fdMu.RUnlock()
	creator, err := unix.GetsockoptUcred(int(c.fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
	return err == nil && int(creator.Pid) == unix.Getpid()
}
