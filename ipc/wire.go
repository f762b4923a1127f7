package ipc

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"syscall"
)

// Limits on one message. Bulk data travels through a [Window] instead.
const (
	MaxMessage     = 64 << 10
	MaxDescriptors = 16
)

// A Message lists its fields to a [Codec]. The one method serves both
// directions, so that encoder and decoder cannot disagree.
type Message interface{ Wire(c *Codec) }

// Empty is the message with no fields.
type Empty struct{}

// Wire implements [Message].
func (*Empty) Wire(*Codec) {}

// A Codec encodes or decodes the fields that it is shown. After a decoding
// error it leaves all further fields alone. Decoded values are copies.
type Codec struct {
	decoding bool
	data     []byte // written so far, or still to be read
	fds      []FD
	fdsTaken int
	err      error
	isSecret bool
}

func (c *Codec) fail(why string) {
	if c.err == nil {
		c.err = malformed(why)
	}
	c.data = nil
}

// Integer is the set of types that [Number] carries.
type Integer interface {
	~uint8 | ~uint16 | ~uint32 | ~uint64 | ~int | ~int64
}

// Number carries an integer as a varint. Only the shortest form is accepted.
func Number[T Integer](c *Codec, v *T) {
	if !c.decoding {
		c.data = binary.AppendUvarint(c.data, uint64(*v))
		return
	}
	value, size := binary.Uvarint(c.data)
	if size != (bits.Len64(value|1)+6)/7 || uint64(T(value)) != value {
		c.fail("bad number")
		return
	}
	*v, c.data = T(value), c.data[size:]
}

// Bool carries a truth value.
func (c *Codec) Bool(v *bool) {
	var number uint8
	if *v {
		number = 1
	}
	if Number(c, &number); number > 1 {
		c.fail("bad truth value")
	}
	*v = number == 1
}

// length carries the length of a sequence whose items take at least a byte each.
func (c *Codec) length(n int) int {
	if Number(c, &n); c.decoding && (c.err != nil || n < 0 || n > len(c.data)) {
		c.fail("a length reaches past the end")
		return 0
	}
	return n
}

// Array carries exactly len(v) bytes.
func (c *Codec) Array(v []byte) {
	switch {
	case !c.decoding:
		c.data = append(c.data, v...)
	case len(c.data) < len(v):
		c.fail("cut short")
	default:
		c.data = c.data[copy(v, c.data):]
	}
}

// Secret is [Codec.Array] for a key. This package wipes the whole message from its buffers after use. Secret moves one
// byte at a time, because a whole copy would stay in vector registers, which the next signal saves to ordinary memory.
func (c *Codec) Secret(v []byte) {
	c.isSecret = true
	for i := range v {
		c.Array(v[i : i+1])
	}
}

// Bytes carries a byte slice of any length.
func (c *Codec) Bytes(v *[]byte) {
	if n := c.length(len(*v)); c.decoding {
		*v = make([]byte, n)
	}
	c.Array(*v)
}

// String carries a string, which need not be UTF-8.
func (c *Codec) String(v *string) {
	if n := c.length(len(*v)); c.decoding {
		*v, c.data = string(c.data[:n]), c.data[n:]
	} else {
		c.data = append(c.data, *v...)
	}
}

// List carries a slice, showing each item to wire.
func List[S ~[]T, T any](c *Codec, v *S, wire func(*T, *Codec)) {
	n := c.length(len(*v))
	if c.decoding {
		*v = nil
	}
	for i := 0; i < n && c.err == nil; i++ {
		if c.decoding {
			*v = append(*v, *new(T))
		}
		wire(&(*v)[i], c)
	}
}

// FD carries a descriptor and its ownership: the sender's is closed, whether or
// not the message arrives, and the receiver of a valid message must close its own.
func (c *Codec) FD(v *FD) {
	switch {
	case !c.decoding:
		c.fds = append(c.fds, *v)
	case c.fdsTaken == len(c.fds):
		c.fail("a descriptor is missing")
	default:
		*v = c.fds[c.fdsTaken]
		c.fdsTaken++
	}
}

// decode reads m, which must use up the bytes and the descriptors. On failure
// it closes the descriptors.
func (c *Codec) decode(m Message) error {
	if m.Wire(c); len(c.data) > 0 || c.fdsTaken < len(c.fds) {
		c.fail("surplus bytes or descriptors")
	}
	if c.err != nil {
		c.closeFDs()
	}
	c.fds = nil
	return c.err
}

func (c *Codec) closeFDs() {
	for _, fd := range c.fds {
		fd.Close()
	}
	c.fds, c.fdsTaken = nil, 0
}

func (c *Codec) checkSize() error {
	if len(c.data) > MaxMessage || len(c.fds) > MaxDescriptors {
		return fmt.Errorf("%w: the limit is %d bytes and %d descriptors", syscall.EMSGSIZE, MaxMessage, MaxDescriptors)
	}
	return nil
}

// Marshal returns the wire form of m, which must hold no descriptors.
func Marshal(m Message) []byte { return Append(make([]byte, 0, 64), m) }

// Append appends the wire form of m to data.
func Append(data []byte, m Message) []byte {
	c := Codec{data: data}
	m.Wire(&c)
	return c.data
}

// Unmarshal fills m from data. It accepts only what [Marshal] can produce.
func Unmarshal(data []byte, m Message) error {
	c := Codec{decoding: true, data: data}
	return c.decode(m)
}
