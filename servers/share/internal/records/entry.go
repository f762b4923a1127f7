// Package records encodes, signs and checks what a share stores. docs/share-format.md specifies the result.
//
// The share server trusts it for every signature and every bound. What it decodes is hostile even if it is authentic,
// since other writers have made it. Of this module, it may import only ipc, fsproto, shareproto,
// servers/internal/volume and package cover.
package records

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
)

// A Ref finds a blob in a pack. Only one content has its hash, whoever holds the key. The zero Ref is a hole.
type Ref struct {
	Pack           Pack
	Offset, Length uint32
	Hash           [sha256.Size]byte
}

// A Pack is an object that holds blobs, and never changes.
type Pack struct {
	Area   cover.Slot
	Number uint64
}

// Wire implements [ipc.Message].
func (r *Ref) Wire(c *ipc.Codec) {
	if ipc.Number(c, &r.Length); r.Length > 0 {
		ipc.Number(c, &r.Pack.Area)
		ipc.Number(c, &r.Pack.Number)
		ipc.Number(c, &r.Offset)
		c.Array(r.Hash[:])
	}
}

// Content is a file's tree of blocks, or a directory's [Listing].
type Content struct {
	Key    cover.Key
	Epoch  Epoch // in which the key was made
	Height uint8
	Root   Ref
}

// MaxHeight holds the largest file.
const MaxHeight = 6

// An Entry is a file or a directory, and the name that it has in its parent.
type Entry struct {
	Name                                 string
	Mode                                 fsproto.Mode
	Size                                 uint64
	Accessed, Modified, Changed, Created fsproto.Time
	Target                               string
	Xattrs                               fsproto.Xattrs
	Content
	// Made is the commit that has written this version of a file, or put a directory here.
	Made Vector
	// Summary covers Made, and every change below a directory.
	Summary Vector
}

// IsDirectory reports whether e's content is a [Listing].
func (e *Entry) IsDirectory() bool { return e.Mode.Kind() == fsproto.KindDirectory }

// An Identity tells a file or a directory from all others. Renames, writes and new keys leave it unchanged. A merge can
// leave several versions with the same identity, and a writer can claim any identity.
type Identity struct {
	kind    fsproto.Mode
	created fsproto.Time
}

// Identity returns the identity of e.
func (e *Entry) Identity() Identity { return Identity{e.Mode.Kind(), e.Created} }

// HasSameData reports whether two entries are of one file, and it was not written in between.
// Where it was encrypted again, only the time of modification can tell.
func (e *Entry) HasSameData(other *Entry) bool {
	return e.Identity() == other.Identity() && e.Size == other.Size && e.Target == other.Target &&
		(e.Content == other.Content || e.Key != other.Key && e.Modified == other.Modified)
}

// IsSameVersion is [Entry.HasSameData] for a file that was not renamed or changed in any other way.
func (e *Entry) IsSameVersion(other *Entry) bool {
	return e.HasSameData(other) && e.Changed == other.Changed
}

func (e *Entry) times() [4]*fsproto.Time {
	return [...]*fsproto.Time{&e.Accessed, &e.Modified, &e.Changed, &e.Created}
}

// Wire implements [ipc.Message].
func (e *Entry) Wire(c *ipc.Codec) {
	c.String(&e.Name)
	ipc.Number(c, &e.Mode)
	ipc.Number(c, &e.Size)
	for _, t := range e.times() {
		t.Wire(c)
	}
	c.String(&e.Target)
	e.Xattrs.Wire(c)
	c.Array(e.Key[:])
	ipc.Number(c, &e.Epoch)
	ipc.Number(c, &e.Height)
	e.Root.Wire(c)
	e.Made.Wire(c)
	e.Summary.Wire(c)
}

// SetID is the permissions that a share does not keep: they would let one member run programs as another.
const SetID fsproto.Mode = 0o6000

// IsShareable reports whether a share can hold such a file.
func IsShareable(mode fsproto.Mode) bool {
	return mode.Valid() && mode&SetID == 0 && mode.Kind() != fsproto.KindCharDevice && mode.Kind() != fsproto.KindBlockDevice
}

// IsShareableXattr leaves out capabilities and ACLs, which mean something else on each member's machine.
func IsShareableXattr(name string) bool { return strings.HasPrefix(name, "user.") }

func (e *Entry) isValid() bool {
	for _, t := range e.times() {
		if t.Nanoseconds >= uint32(time.Second) {
			return false
		}
	}
	for i, xattr := range e.Xattrs {
		if !IsShareableXattr(xattr.Name) || strings.Contains(xattr.Name, "\x00") || i > 0 && xattr.Name <= e.Xattrs[i-1].Name {
			return false
		}
	}
	return IsShareable(e.Mode) && e.Size <= fsproto.MaxFileSize && e.Height <= MaxHeight &&
		volume.CheckPath(e.Target) == nil && (e.Target != "") == (e.Mode.Kind() == fsproto.KindSymlink) &&
		(len(e.Xattrs) == 0 || len(ipc.Marshal(&e.Xattrs)) <= fsproto.MaxXattrBytes) &&
		len(e.Made) > 0 && e.Made.isValid() && e.Summary.isValid() && e.Summary.Covers(e.Made)
}

// A Listing is the entries of a directory, sorted by name.
type Listing []Entry

// MaxListing bounds its encoding.
const MaxListing = 32 << 20

// Wire implements [ipc.Message].
func (l *Listing) Wire(c *ipc.Codec) { ipc.List(c, l, (*Entry).Wire) }

// IsName reports whether a directory can hold name.
func IsName(name string) bool {
	return name != "" && name != "." && name != ".." && len(name) <= fsproto.MaxName && !strings.ContainsAny(name, "/\x00")
}

// ErrMalformed is for what is authentic, and yet no honest member would have written.
var ErrMalformed = fmt.Errorf("%w: a member has signed something malformed", ipc.ErrIntegrity)

// DecodeListing returns the entries of parent, whose names must pass isName.
func DecodeListing(encoded []byte, parent *Entry, isName func(string) bool) (l Listing, err error) {
	if ipc.Unmarshal(encoded, &l) != nil {
		return nil, ErrMalformed
	}
	for i := range l {
		e := &l[i]
		if !isName(e.Name) || i > 0 && e.Name <= l[i-1].Name || !e.isValid() || e.Epoch > parent.Epoch || !parent.Summary.Covers(e.Summary) {
			return nil, ErrMalformed
		}
	}
	return l, nil
}
