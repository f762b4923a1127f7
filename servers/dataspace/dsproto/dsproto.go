// Package dsproto is the protocol of the dataspace provider, which turns files into memory.
//
// The protocol has three kinds of capability. The fs server holds the provider's root capability, and a file capability
// for each mapped file. An app gets a dataspace, and passes it to its region mapper.
//
// Apps trust the provider with the files that they map. The provider trusts the fs server, and no app. Of this module,
// the package may import only ipc.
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

// ErrDropped reports that the provider has discarded dirty pages of the file since it last returned this error. It
// answers an OpFlush or OpWithdraw that has otherwise succeeded.
const ErrDropped = syscall.ECANCELED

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
