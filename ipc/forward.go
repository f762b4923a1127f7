package ipc

import "slices"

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

// Dup returns a second descriptor for the server's end of the capability that was called. It is fit only for
// watching that hang up, and for shutting it down.
func (call *Call) Dup() (FD, error) { return call.endpoint.fd.Dup() }
