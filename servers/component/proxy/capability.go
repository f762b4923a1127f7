package proxy

import (
	"errors"
	"path"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
)

// A source is a capability of the upstream server, from which other capabilities are derived. Servers allow few
// capabilities, so a source is shared.
type source struct {
	*ipc.Cap
	rights ipc.Rights
	users  atomic.Int32
}

func newSource(c *ipc.Cap, rights ipc.Rights) *source {
	s := &source{Cap: c, rights: rights}
	s.users.Store(1)
	return s
}

func (s *source) release() {
	if s.users.Add(-1) == 0 {
		s.Close()
	}
}

// A capability stands for one capability of the upstream server. Its rights are known only at its first call, and the
// upstream server checks some rights itself. So until that call the capability has only a source.
type capability struct {
	newFilter func(path string) Filter
	path      string
	source    *source

	upstream *ipc.Cap
	rights   ipc.Rights
	filter   Filter // nil before the first call
}

func (c *capability) Invoke(call *ipc.Call) (ipc.Message, error) {
	if c.filter == nil {
		if err := c.connect(call); err != nil {
			return nil, err
		}
	}
	filtered := &Call{Op: call.Op, from: c, call: call}
	if err := call.Decode(&filtered.Request); err != nil {
		return nil, err
	}
	reply, err := c.filter(filtered)
	if closeAll(filtered.Request.FDs); reply == nil {
		return nil, err
	}
	return reply, err
}

func closeAll(fds []ipc.FD) {
	for _, fd := range fds {
		fd.Close()
	}
}

func (c *capability) connect(call *ipc.Call) (err error) {
	if c.upstream == nil {
		if c.upstream, err = c.source.Derive(call.Rights, ""); err != nil {
			return err
		}
		c.source.release()
		c.source, c.rights = nil, call.Rights
	}
	near, err := call.Dup()
	if err != nil {
		return err
	}
	far, err := c.upstream.Dup()
	if err != nil {
		near.Close()
		return err
	}
	go forwardHangUp(near, far)
	c.filter = c.newFilter(c.path)
	return nil
}

// forwardHangUp passes a hang-up on in either direction, also while a call waits.
func forwardHangUp(near, far ipc.FD) {
	watched := []unix.PollFd{{Fd: int32(near), Events: unix.POLLRDHUP}, {Fd: int32(far), Events: unix.POLLRDHUP}}
	for err := error(unix.EINTR); errors.Is(err, unix.EINTR); {
		_, err = unix.Poll(watched, -1)
	}
	for _, fd := range []ipc.FD{near, far} {
		_ = unix.Shutdown(int(fd), unix.SHUT_RDWR) // it cannot fail on a socket
		fd.Close()
	}
}

func (c *capability) Narrow(selector string) (ipc.Object, error) {
	derived := &capability{newFilter: c.newFilter, path: path.Join(c.path, selector), source: c.source}
	from, rights := c.upstream, c.rights
	if from == nil && selector == "" {
		c.source.users.Add(1)
		return derived, nil
	}
	if from == nil {
		from, rights = c.source.Cap, c.source.rights
	}
	narrowed, err := from.Derive(rights, selector)
	if err != nil {
		return nil, err
	}
	derived.source = newSource(narrowed, rights)
	return derived, nil
}

func (c *capability) Close() {
	if c.upstream != nil {
		c.upstream.Close()
	} else {
		c.source.release()
	}
}

// replaceCapabilities replaces each capability in fds by a capability of the proxy. If it fails, it closes all the
// descriptors.
func (c *capability) replaceCapabilities(call *ipc.Call, fds []ipc.FD) error {
	for i, fd := range fds {
		if kind, _ := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_TYPE); kind != unix.SOCK_SEQPACKET {
			continue
		}
		passed, err := ipc.Adopt(fd)
		if err == nil && call.Serves(passed) { // a call on it could wait for itself
			fds[i] = passed.Release()
			continue
		}
		if err == nil { // the capability's own server checks the rights; deriving from it can ask only for the right to read
			fds[i], _, err = call.Grant(&capability{newFilter: c.newFilter, upstream: passed, rights: ipc.Read}, ipc.All)
		}
		if err != nil {
			closeAll(fds[:i])
			closeAll(fds[i+1:])
			return err
		}
	}
	return nil
}
