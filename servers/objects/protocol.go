// Package objects is the protocol and the client for named objects, which an untrusted task keeps in a directory or a
// bucket. An object is written whole and atomically. Names are paths with slashes, and without "." or "..".
//
// The backup server and the share server trust this package to bound every wait and every answer of that task. They
// authenticate the content themselves, where they can. Of this module, it may import only ipc and
// servers/internal/silence.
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
	// OpLock makes this task the only writer. If another task has the lock, either this call fails, or the other task's
	// changes fail from now on. Empty → Empty.
	OpLock = 8 | ipc.NeedsWrite
	// OpActivity tells slow storage from silent storage, while another call waits. Its answer changes whenever the
	// storage has done something, and the call never waits for the storage. Empty → 32 bits.
	OpActivity = 9 | ipc.NeedsRead
	// OpDisk works like OpDisk of package blockproto.
	OpDisk = 10 | ipc.NeedsRead
)

// A Name is the name of an object.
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
