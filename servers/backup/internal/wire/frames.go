package wire

import (
	"crypto/sha256"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"hash"
	"io"
	"slices"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

const (
	headerSize = 9
	// MaxBlockBytes and [ipc.MaxMessage] bound the two parts of a frame.
	MaxBlockBytes = blockproto.BatchBlocks * blockproto.BlockSize
)

// step is small enough for a slow line, and still bounds how long a peer can take for one frame.
const step = 32 << 10

func malformed(why string) error { return fmt.Errorf("%w: %s", ipc.ErrProtocol, why) }

// A Conn carries frames. It is not safe for concurrent use.
type Conn struct {
	*tls.Conn
	// Timeout bounds the wait for a frame, and for each further [step] of the frame.
	Timeout time.Duration
	// Hash, if set, takes each frame that goes from the client to the server.
	Hash hash.Hash

	isServer bool
	buffer   []byte
}

// A Frame is valid until the next is received.
type Frame struct {
	Kind    Kind
	message []byte
	Blocks  []byte
}

// Decode fills m from the frame's message.
func (f Frame) Decode(m ipc.Message) error { return ipc.Unmarshal(f.message, m) }

// Changes decodes a frame of that kind, and checks that it holds the blocks that it names.
func (f Frame) Changes() (*fsproto.Found, error) {
	var found fsproto.Found
	if err := f.Decode(&found); err != nil {
		return nil, err
	}
	size, err := SizeOf(found.Blocks)
	if err == nil && (size != len(f.Blocks) || slices.ContainsFunc(found.Dropped, func(e blockproto.Extent) bool { return !IsValid(e) })) {
		err = malformed("its blocks and extents do not agree")
	}
	return &found, err
}

// Send sends a frame. The message may be nil.
func (c *Conn) Send(kind Kind, message ipc.Message, blocks []byte) error {
	head := make([]byte, headerSize)
	if message != nil {
		head = ipc.Append(head, message)
	}
	head[0] = byte(kind)
	binary.LittleEndian.PutUint32(head[1:], uint32(len(head)-headerSize))
	binary.LittleEndian.PutUint32(head[5:], uint32(len(blocks)))
	var err error
	for _, part := range [][]byte{head, blocks} {
		if c.Hash != nil && !c.isServer {
			c.Hash.Write(part)
		}
		for piece := range slices.Chunk(part, step) {
			if err == nil {
				err = c.SetWriteDeadline(time.Now().Add(c.Timeout))
			}
			if err == nil {
				_, err = c.Write(piece)
			}
		}
	}
	return err
}

// Receive returns [io.EOF] if the peer has hung up between frames.
func (c *Conn) Receive() (Frame, error) {
	var head [headerSize]byte
	if err := c.fill(head[:]); err != nil {
		return Frame{}, err
	}
	message, blocks := int64(binary.LittleEndian.Uint32(head[1:])), int64(binary.LittleEndian.Uint32(head[5:]))
	if message > ipc.MaxMessage || blocks > MaxBlockBytes {
		return Frame{}, malformed("it is too large")
	}
	c.buffer = append(c.buffer[:0], head[:]...)
	c.buffer = slices.Grow(c.buffer, int(message+blocks))[:headerSize+message+blocks]
	if err := c.fill(c.buffer[headerSize:]); err != nil {
		return Frame{}, fmt.Errorf("within a message: %w", err)
	}
	if c.Hash != nil && c.isServer {
		c.Hash.Write(c.buffer)
	}
	return Frame{Kind(head[0]), c.buffer[headerSize:][:message], c.buffer[headerSize+message:]}, nil
}

func (c *Conn) fill(out []byte) error {
	for piece := range slices.Chunk(out, step) {
		if err := c.SetReadDeadline(time.Now().Add(c.Timeout)); err != nil {
			return err
		}
		if _, err := io.ReadFull(c.Conn, piece); err != nil {
			return err
		}
	}
	return nil
}

// BeginHash starts the hash of a change set with the frame that was just received.
func (c *Conn) BeginHash() {
	c.Hash = sha256.New()
	c.Hash.Write(c.buffer)
}

// EndHash returns the hash, and stops it.
func (c *Conn) EndHash() *Digest {
	digest := Digest(c.Hash.Sum(nil))
	c.Hash = nil
	return &digest
}
