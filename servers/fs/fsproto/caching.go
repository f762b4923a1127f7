//go:build !minimal

package fsproto

import "github.com/trustedfs/trustedfs/ipc"

// The calls for a client that caches, as the kernel does behind a mount. It pins
// the files that it knows, uses them as handles, and is told when others change them.
const (
	// OpBeginCaching comes first. Capabilities that are then derived with the empty
	// selector share the pins. Empty → FD: an eventfd that counts up when there are changes.
	OpBeginCaching = 26 | ipc.NeedsManage | ipc.NeedsRead
	// OpPin pins files, once each. PinRequest → Pins.
	OpPin = 27 | ipc.NeedsManage | ipc.NeedsRead
	// OpUnpin undoes pins. Unpins → Empty.
	OpUnpin = 28 | ipc.NeedsManage | ipc.NeedsRead
	// OpChanges takes some of the changes that others made. Empty → Changes.
	OpChanges = 29 | ipc.NeedsManage | ipc.NeedsRead
	// OpSpace passes on what the store says of its disk. Empty → blockproto.Space.
	OpSpace = 30 | ipc.NeedsManage
	// OpRenameLeaving renames, and in the same step creates a file under the old name, such as a whiteout of overlayfs.
	// LeavingRequest → Empty.
	OpRenameLeaving = 42 | ipc.NeedsManage | ipc.NeedsWrite
)

// Limits of a client that caches.
const (
	MaxPinnedFiles = 1 << 20 // ENFILE
	MaxPinsPerCall = 200
)

// PinnedHandle returns the handle of a pinned file. A write through it leaves the file's times to the client.
func PinnedHandle(file FileNumber) Handle { return Handle(file) | 1<<63 }

// A LeavingRequest is a move, and the file that it leaves behind.
type LeavingRequest struct {
	MoveRequest
	New NewFile
}

// Wire implements [ipc.Message].
func (r *LeavingRequest) Wire(c *ipc.Codec) {
	r.MoveRequest.Wire(c)
	r.New.Wire(c)
}

// PinRequest names files in a directory. The empty name is the handle's own file.
type PinRequest struct {
	Handle Handle
	Names  []string
}

// Wire implements [ipc.Message].
func (r *PinRequest) Wire(c *ipc.Codec) {
	r.Handle.Wire(c)
	c.Strings(&r.Names)
}

// A Pin is a pinned file, or why there is none.
type Pin struct {
	Attr Attr
	Err  error
}

// Pins has one Pin for each name of the request.
type Pins []Pin

// Wire implements [ipc.Message].
func (p *Pins) Wire(c *ipc.Codec) {
	ipc.List(c, p, func(pin *Pin, c *ipc.Codec) {
		if c.Error(&pin.Err); pin.Err == nil {
			pin.Attr.Wire(c)
		}
	})
}

// An Unpin undoes some pins of a file.
type Unpin struct {
	File  FileNumber
	Count uint64
}

// Unpins is the request of [OpUnpin].
type Unpins []Unpin

// Wire implements [ipc.Message].
func (u *Unpins) Wire(c *ipc.Codec) {
	ipc.List(c, u, func(unpin *Unpin, c *ipc.Codec) {
		ipc.Number(c, &unpin.File)
		ipc.Number(c, &unpin.Count)
	})
}

// A Change is a change to the inode of a pinned file. If Name is set, it is a change to that entry of a pinned
// directory.
type Change struct {
	File    FileNumber
	Name    string
	Content bool // the content, the size or the time of modification has changed
}

// Changes is the reply to [OpChanges]. It is empty once all changes have been taken.
type Changes struct {
	List []Change
	// Overflowed says that there were too many to keep, so that anything may have changed.
	Overflowed bool
}

// Wire implements [ipc.Message].
func (m *Changes) Wire(c *ipc.Codec) {
	ipc.List(c, &m.List, func(change *Change, c *ipc.Codec) {
		ipc.Number(c, &change.File)
		c.String(&change.Name)
		c.Bool(&change.Content)
	})
	c.Bool(&m.Overflowed)
}
