// Package dsproto is the protocol of the dataspace provider, which turns files
// into memory.
//
// It has three kinds of capability. The fs server holds the provider's own and
// one for each mapped file. An app gets a dataspace, and passes it to its region
// mapper. The provider trusts the fs server and no app.
package dsproto

import (
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
)

// PageSize is the unit of paging.
const PageSize = 4096

// The provider's call.
const (
	// OpOpenFile starts to page one file. Size → FD: a file capability.
	OpOpenFile = 1 | ipc.NeedsManage
)

// The calls of a file capability.
const (
	// OpNewDataspace makes a dataspace of the file. Backing → FD.
	OpNewDataspace = 2 | ipc.NeedsManage
	// OpWithdraw ends the dataspace whose backing has ended. BackingID → Empty.
	OpWithdraw = 3 | ipc.NeedsManage
	// OpFlush writes back the dirty pages in a span. Span → Empty.
	OpFlush = 4 | ipc.NeedsManage
	// OpHold writes back and unmaps the pages in a span, and the last page if the
	// span reaches past the end. If it succeeds, faults wait for OpRelease. Span → Empty.
	OpHold = 5 | ipc.NeedsManage
	// OpRelease ends a hold and gives the file's size after it. Size → Empty.
	OpRelease = 6 | ipc.NeedsManage
)

// ErrDropped answers an OpFlush or OpWithdraw that has otherwise succeeded, if dirty pages
// of the file have been given up since it was last returned.
const ErrDropped = syscall.ECANCELED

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

// OpServeFaults has the provider read and resolve the faults of the attachment's userfaultfd, which must be
// for this dataspace alone. It returns with the first one that fails, whose thread still waits. Empty → Failure.
const OpServeFaults = 14 | ipc.NeedsRead

// Size is a file's size in bytes.
type Size uint64

// Wire implements [ipc.Message].
func (s *Size) Wire(c *ipc.Codec) { ipc.Number(c, s) }

// A BackingID tells the backings of one file apart.
type BackingID uint64

// Wire implements [ipc.Message].
func (id *BackingID) Wire(c *ipc.Codec) { ipc.Number(c, id) }

// A Backing is a capability of the fs server for one file, with no more rights
// than the app has. It answers OpWindow, OpRead, OpWrite and OpSync of fsproto.
type Backing struct {
	ID       BackingID
	Cap      ipc.FD
	Writable bool
}

// Wire implements [ipc.Message].
func (b *Backing) Wire(c *ipc.Codec) {
	b.ID.Wire(c)
	c.FD(&b.Cap)
	c.Bool(&b.Writable)
}

// A Span is the bytes from Start up to End.
type Span struct{ Start, End uint64 }

// Wire implements [ipc.Message].
func (s *Span) Wire(c *ipc.Codec) {
	ipc.Number(c, &s.Start)
	ipc.Number(c, &s.End)
}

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
