//go:build !minimal

package dsproto

import (
	"github.com/trustedfs/trustedfs/ipc"
)

// The calls of a dataspace.
const (
	// OpJoin must come first. Holder → Memory.
	OpJoin = 7 | ipc.NeedsRead
	// OpAttach says where the memory is mapped and registered. Attachment → Empty.
	OpAttach = 8 | ipc.NeedsRead
	// OpFault makes a page appear and wakes those who wait for it. Fault → Empty.
	OpFault = 9 | ipc.NeedsRead
	// OpSync writes back dirty pages and makes them durable. Empty → Empty.
	OpSync = 10 | ipc.NeedsRead
	// OpDetach writes back dirty pages and ends the dataspace. Empty → Empty.
	OpDetach = 11 | ipc.NeedsRead
	// OpAbandon is OpDetach for all of the holder's dataspaces of this file, after
	// which touching their memory raises SIGBUS. Closing a dataspace does the same. Empty → Empty.
	OpAbandon = 12 | ipc.NeedsRead
	// OpOpenFaults returns a capability for OpServeFaults, once. It ends with the dataspace. Empty → FD.
	OpOpenFaults = 13 | ipc.NeedsRead
)

// OpServeFaults makes the provider read and resolve the faults of the attachment's userfaultfd, which must serve this
// dataspace alone. The call returns the first fault that fails, whose thread still waits. Empty → Failure.
const OpServeFaults = 14 | ipc.NeedsRead

// A Holder is a random secret of one address space. Its dataspaces of one file
// share their memory, so that one instruction can read a page through one
// mapping and write it through another.
type Holder [16]byte

// Wire implements [ipc.Message].
func (h *Holder) Wire(c *ipc.Codec) { c.Array(h[:]) }

// Memory is the memfd that holds a holder's pages, each at its offset in the file.
type Memory struct {
	FD   ipc.FD
	Size Size
}

// Wire implements [ipc.Message].
func (m *Memory) Wire(c *ipc.Codec) {
	c.FD(&m.FD)
	m.Size.Wire(c)
}

// An Attachment places a span of the file at an address.
type Attachment struct {
	Userfaultfd ipc.FD
	Address     uint64
	Span        Span // whole pages
}

// Wire implements [ipc.Message].
func (a *Attachment) Wire(c *ipc.Codec) {
	c.FD(&a.Userfaultfd)
	ipc.Number(c, &a.Address)
	a.Span.Wire(c)
}

// A Fault is an access to the page at Offset in the file.
type Fault struct {
	Offset uint64
	Write  bool
}

// Wire implements [ipc.Message].
func (f *Fault) Wire(c *ipc.Codec) {
	ipc.Number(c, &f.Offset)
	c.Bool(&f.Write)
}

// A Failure is a fault at Offset in the file that could not be resolved.
type Failure struct {
	Offset uint64
	Err    error
}

// Wire implements [ipc.Message].
func (f *Failure) Wire(c *ipc.Codec) {
	ipc.Number(c, &f.Offset)
	c.Error(&f.Err)
}
