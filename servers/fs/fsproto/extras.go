//go:build !minimal

package fsproto

import (
	"github.com/trustedfs/trustedfs/ipc"
)

// The calls that a minimal fs server lacks. It lacks [OpXattrs] and [OpSetXattr] too.
const (
	OpPunch = 25 | ipc.NeedsWrite // Range of whole blocks → Progress: makes a hole of it, or of its start
	OpStore = 32 | ipc.NeedsWrite // StoreRequest → Empty
	OpGrow  = 31 | ipc.NeedsWrite // Range → Empty: the size becomes Offset, unless it is larger already

	// OpStoreMany stores files until one fails. It reports the failure only if that file is the first. StoreRequests →
	// Progress, whose Offset counts files.
	OpStoreMany = 40 | ipc.NeedsWrite

	OpVerifyTables = 22 | ipc.NeedsManage // Empty → Empty: reads what no path leads to

	// These need a volume that was opened for repair, and no other call under way.
	OpExcise      = 23 | ipc.NeedsManage | ipc.NeedsWrite // Range → Range: the damaged blocks at Offset, now a hole
	OpRepairNames = 24 | ipc.NeedsManage | ipc.NeedsWrite // Empty → Repairs
)

// StoreRequest puts a regular file at Place, whole or not at all, in place of any other file.
// Its content is the start of the window.
type StoreRequest struct {
	SetAttrRequest // Attr also says which scheme it has, and whether it is plaintext
	Length         uint64
}

// StoreRequests have their contents in the window, one after the other.
type StoreRequests []StoreRequest

// Xattrs is a file's extended attributes, sorted by name.
type Xattrs []Xattr

// SetXattrRequest sets or removes an extended attribute.
type SetXattrRequest struct {
	Place  Place
	Xattr  Xattr
	Remove bool
}

// Wire implements [ipc.Message].
func (r *StoreRequest) Wire(c *ipc.Codec) {
	r.SetAttrRequest.Wire(c)
	ipc.Number(c, &r.Length)
}

// Wire implements [ipc.Message].
func (r *StoreRequests) Wire(c *ipc.Codec) { ipc.List(c, r, (*StoreRequest).Wire) }

// Wire implements [ipc.Message].
func (x *Xattrs) Wire(c *ipc.Codec) { ipc.List(c, x, (*Xattr).Wire) }

// Wire implements [ipc.Message].
func (r *SetXattrRequest) Wire(c *ipc.Codec) {
	r.Place.Wire(c)
	r.Xattr.Wire(c)
	c.Bool(&r.Remove)
}
