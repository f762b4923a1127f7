package records

import (
	"crypto/ed25519"
	"fmt"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// An Epoch counts the owner's changes to the policy.
type Epoch uint64

// OwnerSlot is the first slot, which the owner has.
const OwnerSlot cover.Slot = 0

// MaxPolicy bounds the encoding of a [Policy].
const MaxPolicy = 64 << 20

// The Policy says who may do what. Only the owner writes it.
type Policy struct {
	Epoch   Epoch
	Members []Member // by slot
	Zones   []Zone
}

// Wire implements [ipc.Message].
func (p *Policy) Wire(c *ipc.Codec) {
	ipc.Number(c, &p.Epoch)
	ipc.List(c, &p.Members, func(m *Member, c *ipc.Codec) {
		c.Array(m.Fingerprint[:])
		m.Keys.Wire(c)
	})
	ipc.List(c, &p.Zones, (*Zone).Wire)
}

// A Member is somebody who has, or had, a grant.
type Member struct {
	Fingerprint shareproto.Fingerprint
	Keys        Ref // a [Keyring], encrypted with age; it never changes
}

// Area returns the directory that only this member writes to, or the empty string if there is none.
func (p *Policy) Area(slot cover.Slot) string {
	switch {
	case slot == OwnerSlot:
		return "owner"
	case p != nil && int(slot) < len(p.Members):
		return fmt.Sprintf("members/%.16x", p.Members[slot].Fingerprint[:])
	}
	return ""
}

// A Keyring is all that a member needs beside their identity.
type Keyring struct {
	Path cover.Path
	Tree cover.Tree // zeros but for the owner
}

// Wire implements [ipc.Message].
func (k *Keyring) Wire(c *ipc.Codec) {
	for level := range k.Path {
		c.Array(k.Path[level][:])
	}
	c.Array(k.Tree[:])
}

// A ZoneID is random, and stays when the zone is moved.
type ZoneID uint64

// Rights are sets of members. Writers are readers too.
type Rights struct{ Readers, Writers cover.Set }

func (r *Rights) wire(c *ipc.Codec) {
	r.Readers.Wire(c)
	r.Writers.Wire(c)
}

// A Zone is a path that has grants, and all below the path that has no grants of its own. The top of the share is a
// zone.
type Zone struct {
	ID      ZoneID
	Granted Rights // granted at this path
	Rights         // granted at this path or above
	// Since is the epoch of the last revocation. A file whose key is older must get another before it is written.
	Since Epoch

	Epoch     Epoch // of the keys
	Verifier  shareproto.PublicKey
	ReadKeys  cover.Block // the encryption key
	WriteKeys cover.Block // the seed of the signing key
	Secrets   []byte      // under the encryption key
}

// Wire implements [ipc.Message].
func (z *Zone) Wire(c *ipc.Codec) {
	ipc.Number(c, &z.ID)
	z.Granted.wire(c)
	z.wire(c)
	ipc.Number(c, &z.Since)
	ipc.Number(c, &z.Epoch)
	z.Verifier.Wire(c)
	z.ReadKeys.Wire(c)
	z.WriteKeys.Wire(c)
	c.Bytes(&z.Secrets)
}

// Secrets are what only a zone's readers learn of it.
type Secrets struct {
	Path string // empty for the top
	// Earlier keys open what a writer has committed just before hearing of new ones.
	Earlier []ReadKeys
}

// ReadKeys are a zone's keys of one epoch.
type ReadKeys struct {
	Epoch    Epoch
	Key      cover.Key
	Verifier shareproto.PublicKey
	Writers  cover.Set // the members who have been writers ever since that epoch
}

// Wire implements [ipc.Message].
func (s *Secrets) Wire(c *ipc.Codec) {
	c.String(&s.Path)
	ipc.List(c, &s.Earlier, func(k *ReadKeys, c *ipc.Codec) {
		ipc.Number(c, &k.Epoch)
		c.Array(k.Key[:])
		k.Verifier.Wire(c)
		k.Writers.Wire(c)
	})
}

// ZoneKeys are what a member gets out of a zone.
type ZoneKeys struct {
	Secrets
	Key    cover.Key
	Signer ed25519.PrivateKey // nil for a reader
}

func (z *Zone) purpose(what string, share ShareID) []byte {
	return fmt.Appendf(purpose(what, share), "%d %d", z.ID, z.Epoch)
}

// Seal gives keys to those who have the zone's rights.
func (z *Zone) Seal(share ShareID, tree *cover.Tree, keys *ZoneKeys) {
	z.Verifier = shareproto.PublicKey(keys.Signer[ed25519.SeedSize:])
	z.ReadKeys = tree.Wrap(keys.Key, z.Readers, z.purpose("encryption key", share))
	z.WriteKeys = tree.Wrap(cover.Key(keys.Signer.Seed()), z.Writers, z.purpose("signing key", share))
	z.Secrets = keys.Key.Cipher().Seal(nil, nil, ipc.Marshal(&keys.Secrets), z.purpose("secrets", share))
}

// Open undoes [Zone.Seal] for one of its readers.
func (z *Zone) Open(share ShareID, slot cover.Slot, path *cover.Path) (keys ZoneKeys, err error) {
	keys.Key, _ = path.Unwrap(slot, z.ReadKeys, z.purpose("encryption key", share))
	secrets, err := keys.Key.Cipher().Open(nil, nil, z.Secrets, z.purpose("secrets", share))
	if err != nil || ipc.Unmarshal(secrets, &keys.Secrets) != nil {
		return keys, ErrMalformed
	}
	if seed, isWriter := path.Unwrap(slot, z.WriteKeys, z.purpose("signing key", share)); isWriter {
		keys.Signer = ed25519.NewKeyFromSeed(seed[:])
	}
	return keys, nil
}
