// Package objects reaches named objects, in a directory or a bucket, through an untrusted task.
// An object is written whole and atomically. Names are paths with slashes, and no dots for steps.
package objects

import "github.com/trustedfs/trustedfs/ipc"

// WindowSize bounds one read or append.
const WindowSize = 1 << 20

// DraftSuffix ends the names that an interrupted writer may leave.
const DraftSuffix = ".new"

// The calls. A capability has one window, and writes one object at a time.
const (
	OpAttach = 1 | ipc.NeedsRead // FD → Empty
	OpList   = 2 | ipc.NeedsRead // ListRequest → Page
	OpRead   = 3 | ipc.NeedsRead // ReadRequest → Size: of the whole object; ENOENT

	OpCreate = 4 | ipc.NeedsWrite // Name → Empty
	OpAppend = 5 | ipc.NeedsWrite // Size: of the window's part → Empty
	OpCommit = 6 | ipc.NeedsWrite // Empty → Empty: replaces any of that name, durably
	OpRemove = 7 | ipc.NeedsWrite // Name → Empty, durably
	// OpLock makes this task the only one that changes anything: it fails, or the earlier one does from now on. Empty → Empty.
	OpLock = 8 | ipc.NeedsWrite
	// OpActivity tells slow storage from silent storage, while another call waits. Its answer
	// changes whenever the storage has done something, and never waits for that. Empty → 32 bits.
	OpActivity = 9 | ipc.NeedsRead
	// OpDisk is as that of package blockproto.
	OpDisk = 10 | ipc.NeedsRead
)

// A Name is an object's.
type Name string

// Wire implements [ipc.Message].
func (n *Name) Wire(c *ipc.Codec) { c.String((*string)(n)) }

// A Size counts bytes.
type Size int64

// Wire implements [ipc.Message].
func (s *Size) Wire(c *ipc.Codec) { ipc.Number(c, s) }

// An Object is an entry of a directory.
type Object struct {
	Name string
	Size int64
}

// A ListRequest asks for the objects right inside a directory, in order, after a name.
type ListRequest struct{ Directory, After string }

// Wire implements [ipc.Message].
func (r *ListRequest) Wire(c *ipc.Codec) {
	c.String(&r.Directory)
	c.String(&r.After)
}

// A Page is part of a listing.
type Page struct {
	Objects []Object
	More    bool
}

// Wire implements [ipc.Message].
func (p *Page) Wire(c *ipc.Codec) {
	ipc.List(c, &p.Objects, func(o *Object, c *ipc.Codec) {
		c.String(&o.Name)
		ipc.Number(c, &o.Size)
	})
	c.Bool(&p.More)
}

// A ReadRequest fills the window, as far as the object goes.
type ReadRequest struct {
	Name           string
	Offset, Length int64
	// MayCache says that nobody else replaces the object.
	MayCache bool
}

// Wire implements [ipc.Message].
func (r *ReadRequest) Wire(c *ipc.Codec) {
	c.String(&r.Name)
	ipc.Number(c, &r.Offset)
	ipc.Number(c, &r.Length)
	c.Bool(&r.MayCache)
}
