// Package bridge is the protocol that carries the block server's calls between the host and a guest.
//
// The guest sees each window as the memory of a PCI device. The first is the control window, which holds one message buffer
// for each lane. A lane carries one call at a time. Either side sends a lane's number, as one byte on a virtio port, once it
// has filled that lane's buffer.
//
// Nobody trusts either side. The package may import only ipc and machineid.
package bridge

import (
	"bytes"
	"encoding/binary"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
)

// The layout of the windows.
const (
	Lanes      = 8
	bufferSize = 128 << 10
	// ControlWindowSize is the size of the first window, which holds the message buffers.
	ControlWindowSize = Lanes * bufferSize
	// FirstSlot is the PCI slot of the first window. The others follow.
	FirstSlot = 8
	// MaxWindows counts the control window too.
	MaxWindows = 16

	// Ready is what the guest sends once, before it has touched its disk.
	Ready = 0xff
)

// ModulesDirectory holds, in the initramfs, the kernel's modules in the order in which they load.
const ModulesDirectory = "modules"

// The bridge adds these calls to the block server's protocol.
const (
	OpMount ipc.Op = 0x80 + iota // Mount → Empty
	OpGrow                       // Size → Empty: the file system grows to the disk's new size
	OpStop                       // Empty → Empty: the disk is unmounted
)

// Mount is the request of [OpMount].
type Mount struct {
	Writable, IsNew bool
	Machine         machineid.ID
}

// Wire implements [ipc.Message].
func (m *Mount) Wire(c *ipc.Codec) {
	c.Bool(&m.Writable)
	c.Bool(&m.IsNew)
	ipc.Number(c, &m.Machine)
}

// A Size counts bytes.
type Size uint64

// Wire implements [ipc.Message].
func (s *Size) Wire(c *ipc.Codec) { ipc.Number(c, s) }

// A Request is a call from the host to the guest.
type Request struct {
	Op     ipc.Op
	Window uint8 // or 0 for none
	Body   []byte
}

// Wire implements [ipc.Message].
func (r *Request) Wire(c *ipc.Codec) {
	ipc.Number(c, &r.Op)
	ipc.Number(c, &r.Window)
	c.Bytes(&r.Body)
}

// A Reply is the guest's answer to a [Request].
type Reply struct {
	Err  error
	Body []byte
	Free Size // on the guest's disk, after a call that may have changed that; otherwise 0
}

// Wire implements [ipc.Message].
func (r *Reply) Wire(c *ipc.Codec) {
	c.Error(&r.Err)
	c.Bytes(&r.Body)
	r.Free.Wire(c)
}

// A MessageBuffer is one lane's part of the control window.
type MessageBuffer []byte

// BufferOf returns a lane's buffer.
func BufferOf(control []byte, lane byte) MessageBuffer {
	return control[int(lane)*bufferSize:][:bufferSize]
}

// Put encodes m into the buffer.
func (t MessageBuffer) Put(m ipc.Message) {
	binary.LittleEndian.PutUint32(t, uint32(copy(t[4:], ipc.Marshal(m))))
}

// Take decodes a copy of the buffer into m.
func (t MessageBuffer) Take(m ipc.Message) error {
	return ipc.Unmarshal(bytes.Clone(t[4:][:min(binary.LittleEndian.Uint32(t), bufferSize-4)]), m)
}
