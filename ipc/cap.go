package ipc

import (
	"cmp"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// A Cap is a client's capability. Calls from several goroutines take turns;
// derive one each to let them overlap. Two processes cannot share a Cap, since
// they would take each other's replies: pass a derived one.
type Cap struct {
	turn    sync.Mutex // one call at a time; taken before life
	spinner spinner    // guarded by turn

	life sync.RWMutex // held for reading while fd is in use
	fd   FD           // -1 once closed or released

	calls  atomic.Uint64
	mail   atomic.Pointer[mailbox] // nil until it is busy
	isDead atomic.Bool
	direct *endpoint // nil unless it is served directly
}

// Adopt makes a capability of a descriptor that came from a peer. It closes fd
// if that is not a capability.
func Adopt(fd FD) (*Cap, error) {
	domain, _ := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_DOMAIN)
	kind, _ := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_TYPE)
	if domain != unix.AF_UNIX || kind != unix.SOCK_SEQPACKET {
		fd.Close()
		return nil, malformed("the descriptor is not a capability")
	}
	return &Cap{fd: fd, direct: directEndpoint(fd)}, nil
}

// Call sends request and waits for reply. Either may be nil for [Empty].
func (c *Cap) Call(op Op, request, reply Message) error {
	return c.call(waitLimit{}, op, request, reply)
}

func (c *Cap) call(timeout waitLimit, op Op, request, reply Message) error {
	var stalled error
	if c.direct == nil && c.calls.Add(1) == busyAfter {
		stalled = c.openMailbox(timeout)
	}
	buf := buffers.Get().(*buffer)
	defer buffers.Put(buf)
	buf.codec = Codec{data: buf.data[:0]}
	codec := &buf.codec
	defer codec.closeFDs()
	head := header{op: op, byMail: c.mail.Load() != nil}
	if head.byMail {
		head.held = heldProcessor()
	}
	head.Wire(codec)
	orEmpty(request).Wire(codec)
	if err := codec.checkSize(); err != nil {
		return err
	}

	c.turn.Lock()
	defer c.turn.Unlock()
	c.life.RLock()
	defer c.life.RUnlock()
	if c.fd < 0 || c.isDead.Load() {
		return cmp.Or(stalled, error(ErrGone))
	}
	sentSecret := codec.isSecret
	defer func() { buf.wipeIf(sentSecret || codec.isSecret) }()
	if err := c.exchange(head, buf, timeout); err != nil {
		if !errors.Is(err, unix.ETOOMANYREFS) { // then nothing was sent
			c.hangUp()
		}
		return err
	}
	var failure error
	if codec.Error(&failure); failure != nil {
		reply = nil
	}
	if err := codec.decode(orEmpty(reply)); err != nil {
		return err
	}
	return failure
}

// exchange replaces the request in buf by its reply.
func (c *Cap) exchange(head header, buf *buffer, timeout waitLimit) (err error) {
	if c.direct != nil {
		return c.direct.callDirectly(&buf.codec, buf)
	}
	mail := c.mail.Load()
	if head.byMail {
		mail.toClient.expect()
	}
	if mail == nil || !mail.toServer.post(&buf.codec) {
		if err := c.fd.send(&buf.codec); err != nil {
			return err
		}
	}
	if head.byMail {
		if head.held != 0 || !c.spinner.spin(mail.toClient.await) {
			doze(mail.toClient.await)
		}
		if reply, posted := mail.toClient.take(buf); posted {
			buf.codec = reply
			return nil
		}
	}
	buf.codec, err = c.fd.receive(buf, timeout)
	return err
}

// hangUp needs the life lock, and wakes whoever waits on either side.
func (c *Cap) hangUp() {
	c.isDead.Store(true)
	c.fd.hangUp()
	if mail := c.mail.Load(); mail != nil {
		mail.toServer.divert()
		mail.toClient.divert()
	}
}

func orEmpty(m Message) Message {
	if m == nil {
		return &Empty{}
	}
	return m
}

// Derive returns a new capability with the given rights, which c must have, for
// the part of c's object that selector names. The empty selector names all of it.
func (c *Cap) Derive(rights Rights, selector string) (*Cap, error) {
	return c.DeriveWithin(0, rights, selector)
}

// DeriveWithin is [Cap.Derive] for a server that may stall.
func (c *Cap) DeriveWithin(timeout time.Duration, rights Rights, selector string) (*Cap, error) {
	var fd FD
	if err := c.CallWithin(timeout, opDerive, &deriveRequest{rights, selector}, &fd); err != nil {
		return nil, err
	}
	return Adopt(fd)
}

// Revoke ends every capability derived from c, at any remove, and leaves c
// itself usable. Once it returns, no call on them is under way. To lend an
// object, keep a derived capability and hand out one derived from that.
func (c *Cap) Revoke() error { return c.RevokeWithin(0) }

// RevokeWithin is [Cap.Revoke] for a server that may stall.
func (c *Cap) RevokeWithin(timeout time.Duration) error {
	return c.CallWithin(timeout, opRevoke, nil, nil)
}

// IsOwn reports whether this process serves c. Calling such a capability on
// behalf of a client could mean waiting for oneself.
func (c *Cap) IsOwn() bool {
	c.life.RLock()
	defer c.life.RUnlock()
	creator, err := unix.GetsockoptUcred(int(c.fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
	return err == nil && int(creator.Pid) == unix.Getpid()
}

// Release gives up c and returns its descriptor, to be passed on.
func (c *Cap) Release() FD {
	c.life.Lock()
	defer c.life.Unlock()
	fd := c.fd
	c.fd = -1
	c.mail.Swap(nil).close()
	return fd
}

// Dup returns a second descriptor for c, fit only for watching it hang up.
func (c *Cap) Dup() (FD, error) {
	c.life.RLock()
	defer c.life.RUnlock()
	return c.fd.Dup()
}

// AwaitEnd blocks until c is closed or revoked, or its server dies.
func (c *Cap) AwaitEnd() {
	c.life.RLock()
	defer c.life.RUnlock()
	if c.fd >= 0 {
		_ = new(waitLimit).sleep([]unix.PollFd{{Fd: int32(c.fd), Events: unix.POLLRDHUP}}) // fails only if the descriptor is gone
	}
}

// Close ends c and any call that waits on it. Capabilities derived from c live on.
func (c *Cap) Close() {
	c.life.RLock()
	if c.fd >= 0 {
		c.hangUp()
	}
	c.life.RUnlock()
	if fd := c.Release(); fd >= 0 {
		fd.Close()
	}
}
