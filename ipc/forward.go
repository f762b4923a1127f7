//go:build !minimal

package ipc

import (
	"slices"

	"golang.org/x/sys/unix"
)

// Raw is a message, or the rest of one, that is passed on without being understood.
type Raw struct {
	Data []byte
	FDs  []FD
}

// Wire implements [Message].
func (r *Raw) Wire(c *Codec) {
	if !c.decoding {
		c.data, c.fds = append(c.data, r.Data...), append(c.fds, r.FDs...)
		return
	}
	r.Data, r.FDs = slices.Clone(c.data), slices.Clone(c.fds[c.fdsTaken:])
	c.data, c.fdsTaken = nil, len(c.fds)
}

// Dup returns a second descriptor for the server's end of the capability that was called. Use the descriptor only to
// watch for a hang-up, or to shut the capability down.
func (call *Call) Dup() (FD, error) { return call.endpoint.fd.Dup() }

// Dup returns a second descriptor for c. Use the descriptor only to watch for a hang-up.
func (c *Cap) Dup() (FD, error) {
	c.fdMu.RLock()
	defer c.fdMu.RUnlock()
	return c.fd.Dup()
}

// AwaitEnd blocks until c is closed or revoked, or its server dies.
func (c *Cap) AwaitEnd() {
	c.fdMu.RLock()
	defer c.fdMu.RUnlock()
	if c.fd >= 0 {
		_ = new(waitLimit).sleep([]unix.PollFd{{Fd: int32(c.fd), Events: unix.POLLRDHUP}}) // fails only if the descriptor is gone
	}
}

// Decode reads the request, for a server that does not know its type in advance.
func (call *Call) Decode(request Message) error { return call.codec.decode(request) }
