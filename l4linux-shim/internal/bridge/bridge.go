// Package bridge carries the block server's calls between the host and a guest.
//
// The guest sees each window as a PCI device's memory. The first is the bridge's own, and holds a
// tray for each lane. A lane's number, as one byte on a virtio port, says that its tray is full.
package bridge

import (
	"bytes"
	"encoding/binary"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
)

// The shape of the bridge.
const (
	Lanes      = 8
	bufferSize = 128 << 10
	// ControlWindowSize is that of the first window.
	ControlWindowSize = Lanes * bufferSize
	// FirstSlot is the PCI slot of the first window. The others follow.
	FirstSlot = 8
	// MaxWindows includes the first.
	MaxWindows = 16

	// Ready is what the guest sends once, before it has touched its disk.
	Ready = 0xff
)

// ModulesDirectory holds, in the initramfs, the kernel's modules in the order in which they load.
const ModulesDirectory = "modules"

// The calls beside the block server's.
const (
	OpMount ipc.Op = 0x80 + iota // Mount → Empty
	OpGrow                       // Size → Empty: the file system takes up a disk that has grown to that
	OpStop                       // Empty → Empty: the disk is unmounted
)

// Mount says how.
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

// A Request is a call.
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

// A Reply is its answer.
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

// A MessageBuffer is one lane's part of the bridge's window.
type MessageBuffer []byte

// BufferOf returns a lane's.
func BufferOf(control []byte, lane byte) MessageBuffer {
	return control[int(lane)*bufferSize:][:bufferSize]
}

// Put fills the tray.
func (t MessageBuffer) Put(m ipc.Message) {
	binary.LittleEndian.PutUint32(t, uint32(copy(t[4:], ipc.Marshal(m))))
}

// Take reads it.
func (t MessageBuffer) Take(m ipc.Message) error {
	return ipc.Unmarshal(bytes.Clone(t[4:][:min(binary.LittleEndian.Uint32(t), bufferSize-4)]), m)
}
