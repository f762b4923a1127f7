package records

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

const (
	magic        = "tfs-share\x00"
	plainVersion = 1
	// bundledVersion has the same encoding as plainVersion. It keeps releases that know no bundles from taking the area
	// for damaged.
	bundledVersion = 2
	headerSize     = len(magic) + 2 // the version has its complement, so that damage does not pass for a newer one
	// maxEarlier is how many commits a client may have missed, and still tell a fork from a successor.
	maxEarlier = 32
)

// A ShareID commits to the share's owner.
type ShareID [16]byte

// IDOf returns the ID of the share that an owner has made with a nonce.
func IDOf(owner shareproto.PublicKey, nonce [16]byte) ShareID {
	hash := sha256.Sum256(slices.Concat([]byte("trustedfs/1 share\x00"), owner[:], nonce[:]))
	return ShareID(hash[:])
}

// purpose begins all that is signed, and the associated data of keys.
func purpose(what string, share ShareID) []byte {
	return append([]byte("trustedfs/1 share "+what+"\x00"), share[:]...)
}

// A Mark names one head of one writer.
type Mark struct {
	Sequence uint64
	Hash     [16]byte
}

// Wire implements [ipc.Message].
func (m *Mark) Wire(c *ipc.Codec) {
	ipc.Number(c, &m.Sequence)
	c.Array(m.Hash[:])
}

// A Head is the one object of an area that is ever replaced. All else hangs from it by hashes.
type Head struct {
	Mark
	Signer  shareproto.PublicKey
	Time    int64  // nanoseconds since 1970
	Earlier []Mark // the heads before it, oldest first
	Seen    Vector // the other heads that its writer had read
	Roots   []Root
	// HasBundles says that the writer may have replaced packs by bundles.
	HasBundles bool

	// Only the owner's head has these.
	Nonce  [16]byte
	Terms  shareproto.Terms
	Policy Ref
}

// Wire implements [ipc.Message].
func (h *Head) Wire(c *ipc.Codec) {
	ipc.Number(c, &h.Sequence)
	h.Signer.Wire(c)
	ipc.Number(c, &h.Time)
	ipc.List(c, &h.Earlier, (*Mark).Wire)
	h.Seen.Wire(c)
	ipc.List(c, &h.Roots, (*Root).wire)
	if h.Policy.Wire(c); h.Policy.Length > 0 {
		c.Array(h.Nonce[:])
		h.Terms.Wire(c)
	}
}

// Successor returns a copy of h to serve as the next head.
func (h *Head) Successor(sequence uint64) *Head {
	next := *h
	next.Mark, next.Roots = Mark{Sequence: sequence}, slices.Clone(h.Roots)
	if h.Sequence > 0 {
		next.Earlier = append(slices.Clone(h.Earlier[max(len(h.Earlier)+1-maxEarlier, 0):]), h.Mark)
	}
	return &next
}

// HasForkedFrom reports whether h is known not to follow from an earlier or equal mark.
func (h *Head) HasForkedFrom(mark Mark) bool {
	inReach := len(h.Earlier) < maxEarlier || mark.Sequence >= h.Earlier[0].Sequence
	return mark.Sequence > 0 && inReach && mark != h.Mark && !slices.Contains(h.Earlier, mark)
}

func hashOf(stored []byte) [16]byte {
	hash := sha256.Sum256(stored)
	return [16]byte(hash[:])
}

// Sign returns the stored form of h, and sets its hash.
func (h *Head) Sign(share ShareID, key ed25519.PrivateKey) []byte {
	version := uint8(plainVersion)
	if h.HasBundles {
		version = bundledVersion
	}
	stored := ipc.Append(append([]byte(magic), version, ^version), h)
	stored = append(stored, ed25519.Sign(key, append(purpose("head", share), stored...))...)
	h.Hash = hashOf(stored)
	return stored
}

// OpenHead returns a head that its Signer has signed, for the share that shareOf names. The caller must know the signer.
func OpenHead(stored []byte, shareOf func(*Head) ShareID) (*Head, error) {
	h := &Head{Mark: Mark{Hash: hashOf(stored)}}
	altered := fmt.Errorf("%w: it was altered", ipc.ErrIntegrity)
	if !bytes.HasPrefix(stored, []byte(magic)) || len(stored) < headerSize+ed25519.SignatureSize || stored[len(magic)] != ^stored[len(magic)+1] {
		return nil, altered
	}
	version := stored[len(magic)]
	if h.HasBundles = version == bundledVersion; !h.HasBundles && version != plainVersion {
		return nil, ipc.NewerFormat("it", version, bundledVersion)
	}
	signed, signature := stored[:len(stored)-ed25519.SignatureSize], stored[len(stored)-ed25519.SignatureSize:]
	if ipc.Unmarshal(signed[headerSize:], h) != nil || !ed25519.Verify(h.Signer[:], append(purpose("head", shareOf(h)), signed...), signature) {
		return nil, altered
	}
	if !h.Seen.isValid() || !(Vector{{Sequence: h.Sequence}}).isValid() {
		return nil, ErrMalformed
	}
	return h, nil
}

// A Root is one writer's state of one zone.
type Root struct {
	Zone      ZoneID
	Epoch     Epoch  // of the zone's keys
	Sequence  uint64 // of the commit
	Sealed    []byte // an [Entry]: a directory that holds what lies at the zone's path
	Signature [ed25519.SignatureSize]byte
}

func (r *Root) wire(c *ipc.Codec) {
	ipc.Number(c, &r.Zone)
	ipc.Number(c, &r.Epoch)
	ipc.Number(c, &r.Sequence)
	c.Bytes(&r.Sealed)
	c.Array(r.Signature[:])
}

func (r *Root) purpose(share ShareID, writer cover.Slot) []byte {
	return fmt.Appendf(purpose("root", share), "%d %d %d %d\x00", r.Zone, r.Epoch, writer, r.Sequence)
}

// NewRoot seals and signs the state of a zone.
func NewRoot(share ShareID, zone *Zone, keys *ZoneKeys, commit Dot, state *Entry) Root {
	r := Root{Zone: zone.ID, Epoch: zone.Epoch, Sequence: commit.Sequence}
	r.Sealed = keys.Key.Cipher().Seal(nil, nil, ipc.Marshal(state), r.purpose(share, commit.Writer))
	copy(r.Signature[:], ed25519.Sign(keys.Signer, append(r.purpose(share, commit.Writer), r.Sealed...)))
	return r
}

// Open undoes [NewRoot]. It refuses a state that names a key newer than the policy, or a writer whom the policy lacks.
func (r *Root) Open(share ShareID, writer cover.Slot, keys *ReadKeys, policy *Policy) (state Entry, err error) {
	if !ed25519.Verify(keys.Verifier[:], append(r.purpose(share, writer), r.Sealed...), r.Signature[:]) {
		return state, fmt.Errorf("%w: files were written without their signing key", ipc.ErrIntegrity)
	}
	plain, err := keys.Key.Cipher().Open(nil, nil, r.Sealed, r.purpose(share, writer))
	if err != nil || ipc.Unmarshal(plain, &state) != nil || !state.isValid() || !state.IsDirectory() || state.Summary.Of(writer) != r.Sequence ||
		state.Epoch > policy.Epoch || int(state.Summary[len(state.Summary)-1].Writer) >= len(policy.Members) {
		return state, ErrMalformed
	}
	return state, nil
}
