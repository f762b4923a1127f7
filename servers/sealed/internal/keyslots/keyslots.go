// Package keyslots wraps a volume's master secret under passphrases and a TPM.
//
// The secrecy of the whole volume rests on it. The slots lie in the store, so whatever is read here is hostile. Of this
// module, it may import only ipc, kernel/measure and packages under servers/sealed.
package keyslots

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const (
	magic         = "tfs-keys"
	formatVersion = 1
	// editedVersion adds the ancestors. Version 2 is the mark that keeps earlier releases out of a store.
	editedVersion = 3
	maxAncestors  = 32
	maxSlots      = 8
	maxPolicies   = 4
	maxSize       = 16 << 10 // what a store holds
)

// Slots is the content of a store's keys file. If it has policies, a slot opens only with the TPM of one of the
// policies.
type Slots struct {
	Volume     sealedproto.VolumeID
	Generation uint64 // rises with each change
	Policies   []policy
	slots      []slot
	isEdited   bool
	ancestors  []uint64 // the last generations before, in order
	mac        [sha256.Size]byte
}

// Wire implements [ipc.Message].
func (s *Slots) Wire(c *ipc.Codec) {
	c.Array(s.Volume[:])
	ipc.Number(c, &s.Generation)
	ipc.List(c, &s.Policies, (*policy).Wire)
	ipc.List(c, &s.slots, func(s *slot, c *ipc.Codec) {
		ipc.Number(c, &s.cost.Passes)
		ipc.Number(c, &s.cost.Kibibytes)
		ipc.Number(c, &s.cost.Lanes)
		c.Array(s.salt[:])
		c.Array(s.escrow[:])
		c.Bytes(&s.wrapped)
		ipc.List(c, &s.objects, (*object).Wire)
	})
	if s.isEdited {
		ipc.List(c, &s.ancestors, func(generation *uint64, c *ipc.Codec) { ipc.Number(c, generation) })
	}
	c.Array(s.mac[:])
}

// DescendFrom reports whether the slots follow from a generation. Older slots do not, and nor do slots that another
// machine has edited without knowing of that generation.
func (s *Slots) DescendFrom(generation uint64) bool {
	isTooOldToTell := len(s.ancestors) == 0 || generation < s.ancestors[0]
	return generation == s.Generation || generation < s.Generation && (isTooOldToTell || slices.Contains(s.ancestors, generation))
}

func (s *Slots) authenticator(master *sealedproto.Secret) [sha256.Size]byte {
	encoded := ipc.Marshal(s)
	mac := hmac.New(sha256.New, master.Derive("keys", nil))
	mac.Write(encoded[:len(encoded)-len(s.mac)])
	return [sha256.Size]byte(mac.Sum(nil))
}

// IsAuthentic reports whether the slots were made with master. Only authentic slots may be edited.
func (s *Slots) IsAuthentic(master *sealedproto.Secret) bool {
	expected := s.authenticator(master)
	return hmac.Equal(expected[:], s.mac[:])
}

// ErrDamaged is the failure of slots that are not what was written.
var ErrDamaged = fmt.Errorf("%w: the store's key slots were altered or are missing; the recovery key still opens the volume, and 'tfs key add STORE --recovery-file F' makes a new slot", ipc.ErrIntegrity)

// Decode reads a keys file.
func Decode(encoded []byte) (*Slots, error) {
	if len(encoded) <= len(magic)+sha256.Size || !bytes.HasPrefix(encoded, []byte(magic)) {
		return nil, ErrDamaged
	}
	body, checksum := encoded[:len(encoded)-sha256.Size], encoded[len(encoded)-sha256.Size:]
	if sha256.Sum256(body) != [sha256.Size]byte(checksum) {
		return nil, ErrDamaged
	}
	version := body[len(magic)]
	if version != formatVersion && version != editedVersion {
		return nil, ipc.NewerFormat("the store's file of key slots", version, editedVersion)
	}
	s := Slots{isEdited: version == editedVersion}
	err := ipc.Unmarshal(body[len(magic)+1:], &s)
	if unusable := checkPolicies(s.Policies); unusable != nil {
		return nil, unusable
	}
	if err != nil || len(s.slots) == 0 || len(s.slots) > maxSlots || len(s.Policies) > maxPolicies ||
		slices.ContainsFunc(s.slots, func(one slot) bool { return !one.fits(len(s.Policies)) }) {
		return nil, ErrDamaged
	}
	return &s, nil
}
