package ipc

import (
	"fmt"
	"sync"

	"golang.org/x/sys/unix"
)

// An FD is a file descriptor that its holder owns.
type FD int

// Close closes the descriptor. Linux frees it even where close reports an error.
func (fd FD) Close() { _ = unix.Close(int(fd)) }

// Dup returns a second descriptor for the same file, to send while keeping fd.
func (fd FD) Dup() (FD, error) {
	dup, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	return FD(dup), err
}

// Wire implements [Message], for messages that are one descriptor.
func (fd *FD) Wire(c *Codec) { c.FD(fd) }

// Pair returns the two ends of a new capability.
func Pair() (client, server FD, err error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, -1, fmt.Errorf("creating a capability: %w", err)
	}
	return FD(fds[0]), FD(fds[1]), nil
}

// hangUp wakes whoever waits on either end.
func (fd FD) hangUp() { _ = unix.Shutdown(int(fd), unix.SHUT_RDWR) }

type buffer struct {
	data    [MaxMessage]byte
	control [unix.SizeofCmsghdr + 4*MaxDescriptors]byte
	codec   Codec // used by a client, and kept here to spare an allocation
}

func (b *buffer) wipeIf(isSecret bool) {
	if isSecret {
		clear(b.data[:])
	}
}

var buffers = sync.Pool{New: func() any { return new(buffer) }}

// send sends what c holds and closes c's descriptors. It never blocks: calls
// alternate with replies, so only a peer that has stopped reading fills the queue.
func (fd FD) send(c *Codec) error {
	defer c.closeFDs()
	var control []byte
	if len(c.fds) > 0 {
		// Linux limits descriptors in flight per user. A peer that left them
		// unread could use up that limit for every other task.
		if unread, err := unix.IoctlGetInt(int(fd), unix.SIOCOUTQ); err != nil || unread > 0 {
			return ErrGone
		}
		numbers := make([]int, len(c.fds))
		for i, passed := range c.fds {
			numbers[i] = int(passed)
		}
		control = unix.UnixRights(numbers...)
	}
	switch _, _, errno := fd.transmit(unix.SYS_SENDMSG, c.data, control, unix.MSG_NOSIGNAL); errno {
	case 0:
		return nil
	case unix.ETOOMANYREFS: // other processes have too many descriptors in flight; nothing was sent
		return errno
	}
	return ErrGone
}

// receive waits for one message.
//
// A peer that kept a copy of this end can change its socket options and flags, so the wait depends on neither.
func (fd FD) receive(buf *buffer, timeout waitLimit) (Codec, error) {
	for {
		if err := timeout.sleep([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}); err != nil {
			return Codec{}, err
		}
		n, got, errno := fd.transmit(unix.SYS_RECVMSG, buf.data[:], buf.control[:], unix.MSG_CMSG_CLOEXEC)
		if errno == unix.EINTR || errno == unix.EAGAIN {
			continue
		}
		if errno != 0 {
			return Codec{}, ErrGone
		}
		c := Codec{decoding: true, data: buf.data[:n], fds: parseRights(buf.control[:got.Controllen])}
		switch {
		case n == 0:
			c.closeFDs()
			return Codec{}, ErrGone
		case got.Flags&unix.MSG_TRUNC != 0:
			c.fail("too long")
		case got.Flags&unix.MSG_CTRUNC != 0:
			c.err = fmt.Errorf("receiving descriptors: %w", unix.EMFILE)
			c.data = nil
		}
		return c, nil
	}
}

func parseRights(control []byte) []FD {
	if len(control) == 0 {
		return nil
	}
	var fds []FD
	messages, _ := unix.ParseSocketControlMessage(control) // written by Linux, not by the peer
	for i := range messages {
		numbers, _ := unix.ParseUnixRights(&messages[i])
		for _, number := range numbers {
			fds = append(fds, FD(number))
		}
	}
	return fds
}
