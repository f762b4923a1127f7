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
	callMu sync.Mutex // admits one call at a time; taken before fdMu

	fdMu sync.RWMutex // held for reading while fd is in use
	fd   FD           // -1 once closed or released

	isDead atomic.Bool
	fast   clientFastPath
}

// Adopt makes a capability of a descriptor that came from a peer. It closes fd if fd is not a capability.
func Adopt(fd FD) (*Cap, error) {
	domain, _ := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_DOMAIN)
	kind, _ := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_TYPE)
	if domain != unix.AF_UNIX || kind != unix.SOCK_SEQPACKET {
		fd.Close()
		return nil, malformed("the descriptor is not a capability")
	}
	c := &Cap{fd: fd}
	c.findDirectEndpoint()
	return c, nil
}

// Call sends request and waits for reply. Either may be nil for [Empty].
func (c *Cap) Call(op Op, request, reply Message) error {
	return c.call(waitLimit{}, op, request, reply)
}

func (c *Cap) call(timeout waitLimit, op Op, request, reply Message) error {
	head := header{op: op}
	stalled := c.chooseTransport(&head, timeout)
	buf := buffers.Get().(*buffer)
	defer buffers.Put(buf)
	buf.codec = Codec{data: buf.data[:0]}
	codec := &buf.codec
	defer codec.closeFDs()
	head.Wire(codec)
	orEmpty(request).Wire(codec)
	if err := codec.checkSize(); err != nil {
		return err
	}

	c.callMu.Lock()
	defer c.callMu.Unlock()
	c.fdMu.RLock()
	defer c.fdMu.RUnlock()
	if c.fd < 0 || c.isDead.Load() {
		return cmp.Or(stalled, error(ErrGone))
	}
	sentSecret := codec.isSecret
	defer func() { buf.wipeIf(sentSecret || codec.isSecret) }()
	if err := c.exchangeObserved(head, buf, timeout); err != nil {
		if !errors.Is(err, unix.ETOOMANYREFS) { // with this error, nothing was sent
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

// hangUp marks c as dead and wakes whoever waits on either side. The caller must hold fdMu.
func (c *Cap) hangUp() {
	c.isDead.Store(true)
	c.fd.hangUp()
	c.redirectToSocket()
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

// Release gives up c and returns its descriptor, to be passed on.
func (c *Cap) Release() FD {
	c.fdMu.Lock()
	defer c.fdMu.Unlock()
	fd := c.fd
	c.fd = -1
	c.closeMailbox()
	return fd
}

// Close ends c and any call that waits on it. Capabilities derived from c live on.
func (c *Cap) Close() {
	c.fdMu.RLock()
	if c.fd >= 0 {
		c.hangUp()
	}
	c.fdMu.RUnlock()
	if fd := c.Release(); fd >= 0 {
		fd.Close()
	}
}
