// Package shareproto is what the share server offers beyond the protocol of package fsproto.
//
// The caller is the member's own command, and it and the share server trust each other. Of this module, the package may
// import only ipc.
package shareproto

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
)

const (
	// IdentityInput names the pipe that holds an [Identity].
	IdentityInput = "identity"
	// Selector derives the capability for these calls from the server's root. It is no path, so no directory leads there.
	Selector = "share\x00"
)

// Limits.
const (
	MaxMembers      = 1 << 16 // that a share has ever had, the owner included
	MaxGrantedPaths = 2048
	MaxGrantedName  = 200  // bytes in the last name of a granted path
	MaxKeysPerCall  = 1500 // in a [Change]
)

// The calls. Only the owner can grant and revoke. Each that changes the share is one commit.
const (
	OpStatus  = 1 | ipc.NeedsManage                  // Empty → Status
	OpGrants  = 2 | ipc.NeedsManage                  // Count to skip → Grants: the next ones, or none
	OpGrant   = 3 | ipc.NeedsManage | ipc.NeedsWrite // Change → Empty
	OpRevoke  = 4 | ipc.NeedsManage | ipc.NeedsWrite // Change → Empty: at the path and below
	OpRefresh = 5 | ipc.NeedsManage | ipc.NeedsWrite // Terms → Empty: the owner signs the time, and a writer what it has merged
	OpCollect = 6 | ipc.NeedsManage | ipc.NeedsWrite // Grace → Count: of the bytes removed
	OpRepack  = 7 | ipc.NeedsManage | ipc.NeedsWrite // Repacking → Repacked: as OpCollect, and it rewrites packs that are mostly unused
	OpCheck   = 8 | ipc.NeedsManage                  // Empty → Findings: in what is no file or directory
)

// A PublicKey is an Ed25519 key.
type PublicKey [ed25519.PublicKeySize]byte

// Wire implements [ipc.Message].
func (k *PublicKey) Wire(c *ipc.Codec) { c.Array(k[:]) }

// A Fingerprint names a key as OpenSSH does.
type Fingerprint [sha256.Size]byte

// Fingerprint returns the fingerprint of k.
func (k *PublicKey) Fingerprint() Fingerprint {
	return sha256.Sum256(append([]byte("\x00\x00\x00\x0bssh-ed25519\x00\x00\x00\x20"), k[:]...))
}

func (f Fingerprint) String() string { return "SHA256:" + base64.RawStdEncoding.EncodeToString(f[:]) }

// MarshalText implements [encoding.TextMarshaler].
func (f Fingerprint) MarshalText() ([]byte, error) { return []byte(f.String()), nil }

// An Identity is who opens a share, and what they expect of it.
type Identity struct {
	KeyFile    []byte // an OpenSSH private key
	Passphrase []byte
	Owner      PublicKey // or zeros, to trust whoever owns the share when it is first used
	// Ignored members' areas are not read, so that they can be revoked whatever they have put there.
	Ignored []PublicKey
	Terms   Terms // of a new share
}

// Wire implements [ipc.Message].
func (i *Identity) Wire(c *ipc.Codec) {
	c.Bytes(&i.KeyFile)
	c.Bytes(&i.Passphrase)
	i.Owner.Wire(c)
	ipc.List(c, &i.Ignored, (*PublicKey).Wire)
	i.Terms.Wire(c)
}

// Terms say how long the owner's signature counts as fresh. In a request, a zero MaxAge or a negative Skew leaves that
// term as it is.
type Terms struct {
	MaxAge time.Duration
	Skew   time.Duration // by which clocks may differ
}

// Wire implements [ipc.Message].
func (t *Terms) Wire(c *ipc.Codec) {
	ipc.Number(c, &t.MaxAge)
	ipc.Number(c, &t.Skew)
}

// A Change changes the rights of some keys at an absolute path that has no links in it.
type Change struct {
	Path  string
	Keys  []PublicKey
	Write bool // for a grant, which replaces any earlier one at that path
}

// Wire implements [ipc.Message].
func (m *Change) Wire(c *ipc.Codec) {
	c.String(&m.Path)
	ipc.List(c, &m.Keys, (*PublicKey).Wire)
	c.Bool(&m.Write)
}

// A Grant is a member's right at a path and below.
type Grant struct {
	Path   string
	Member Fingerprint
	Write  bool
}

// Grants are those at the paths that the caller can read.
type Grants []Grant

// Wire implements [ipc.Message].
func (g *Grants) Wire(c *ipc.Codec) {
	ipc.List(c, g, func(g *Grant, c *ipc.Codec) {
		c.String(&g.Path)
		c.Array(g.Member[:])
		c.Bool(&g.Write)
	})
}

// Status describes a share.
type Status struct {
	Owner, Caller Fingerprint
	Signed        int64 // by the owner, in nanoseconds since 1970
	Terms
	Moved uint64 // bytes that this server has read from the storage or written to it
}

// Wire implements [ipc.Message].
func (s *Status) Wire(c *ipc.Codec) {
	c.Array(s.Owner[:])
	c.Array(s.Caller[:])
	ipc.Number(c, &s.Signed)
	s.Terms.Wire(c)
	ipc.Number(c, &s.Moved)
}

// A Grace is how long an object must have been unused to be removed. A negative one stands for the share's terms.
type Grace time.Duration

// Wire implements [ipc.Message].
func (g *Grace) Wire(c *ipc.Codec) { ipc.Number(c, g) }

// Repacking asks for space to be freed.
type Repacking struct {
	Grace       Grace
	OnlyRemoves bool // rewrite no pack, so that an area of format 1 stays in format 1
}

// Wire implements [ipc.Message].
func (r *Repacking) Wire(c *ipc.Codec) {
	r.Grace.Wire(c)
	c.Bool(&r.OnlyRemoves)
}

// Repacked counts bytes in the areas that the caller maintains: the caller's own, and for the owner those of former
// writers.
type Repacked struct {
	Removed, Rewritten uint64
	Waiting            uint64 // for the grace time to pass
	Stored             uint64 // afterwards, with those that are waiting
	// Others are up to 100 writers whose areas are mostly unused. Only the owner learns of them.
	Others []UnusedSpace
	// Failure is what has kept some packs from being rewritten, although the rest was done.
	Failure error
}

// UnusedSpace is what a writer's own refresh could free.
type UnusedSpace struct {
	Member Fingerprint
	Bytes  uint64
}

// Wire implements [ipc.Message].
func (r *Repacked) Wire(c *ipc.Codec) {
	for _, count := range []*uint64{&r.Removed, &r.Rewritten, &r.Waiting, &r.Stored} {
		ipc.Number(c, count)
	}
	ipc.List(c, &r.Others, func(u *UnusedSpace, c *ipc.Codec) {
		c.Array(u.Member[:])
		ipc.Number(c, &u.Bytes)
	})
	c.Error(&r.Failure)
}

// Findings are what reading every file would not show.
type Findings struct {
	Damaged []Damage
	Omitted uint64 // further damage, for which the message has no room
	// Unreadable counts the paths with grants that the caller may not read, the top included.
	Unreadable uint64
}

// Damage is to a writer's head, a member's keyring, or the top of a path with grants.
type Damage struct {
	Path  string // set only for the top of a path with grants
	Cause string
}

// Wire implements [ipc.Message].
func (f *Findings) Wire(c *ipc.Codec) {
	ipc.List(c, &f.Damaged, func(d *Damage, c *ipc.Codec) {
		c.String(&d.Path)
		c.String(&d.Cause)
	})
	ipc.Number(c, &f.Omitted)
	ipc.Number(c, &f.Unreadable)
}

// A Count is a message that is one number.
type Count uint64

// Wire implements [ipc.Message].
func (n *Count) Wire(c *ipc.Codec) { ipc.Number(c, n) }
