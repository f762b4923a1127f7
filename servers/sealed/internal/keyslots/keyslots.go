// Package keyslots wraps a volume's master secret under passphrases and a TPM. The slots
// lie in the store, so whatever is read here is hostile.
package keyslots

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/tpm"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const (
	magic         = "tfs-keys"
	formatVersion = 1
	maxSlots      = 8
	maxPolicies   = 4
	maxSize       = 16 << 10 // what a store holds
)

// Slots is the content of a store's keys file. If it has policies, every slot is sealed under each, and none opens without the TPM.
type Slots struct {
	Volume     sealedproto.VolumeID
	Generation uint64 // rises with each change
	Policies   []keyproto.Policy
	slots      []slot
	mac        [sha256.Size]byte
}

// Wire implements [ipc.Message].
func (s *Slots) Wire(c *ipc.Codec) {
	c.Array(s.Volume[:])
	ipc.Number(c, &s.Generation)
	ipc.List(c, &s.Policies, (*keyproto.Policy).Wire)
	ipc.List(c, &s.slots, func(s *slot, c *ipc.Codec) {
		ipc.Number(c, &s.cost.Passes)
		ipc.Number(c, &s.cost.Kibibytes)
		ipc.Number(c, &s.cost.Lanes)
		c.Array(s.salt[:])
		c.Array(s.escrow[:])
		c.Bytes(&s.wrapped)
		ipc.List(c, &s.objects, (*tpm.Object).Wire)
	})
	c.Array(s.mac[:])
}

func (s *Slots) authenticator(master *sealedproto.Secret) [sha256.Size]byte {
	encoded := ipc.Marshal(s)
	mac := hmac.New(sha256.New, master.Derive("keys", nil))
	mac.Write(encoded[:len(encoded)-len(s.mac)])
	return [sha256.Size]byte(mac.Sum(nil))
}

// IsAuthentic reports whether the slots were made with master. Only then may others be made from them.
func (s *Slots) IsAuthentic(master *sealedproto.Secret) bool {
	expected := s.authenticator(master)
	return hmac.Equal(expected[:], s.mac[:])
}

// Encode returns the keys file.
func (s *Slots) Encode(master *sealedproto.Secret) ([]byte, error) {
	s.mac = s.authenticator(master)
	encoded := s.encode()
	if len(s.slots) > maxSlots || len(s.Policies) > maxPolicies || len(encoded) > maxSize {
		return nil, fmt.Errorf("a volume can have %d key slots and %d policies, in %d KiB together", maxSlots, maxPolicies, maxSize>>10)
	}
	return encoded, nil
}

// encode ends in a checksum without a key, which keeps damage from being reported as a wrong passphrase.
func (s *Slots) encode() []byte {
	encoded := ipc.Append(append([]byte(magic), formatVersion), s)
	checksum := sha256.Sum256(encoded)
	return append(encoded, checksum[:]...)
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
	if version := body[len(magic)]; version != formatVersion {
		return nil, ipc.NewerFormat("the store's file of key slots", version, formatVersion)
	}
	var s Slots
	if ipc.Unmarshal(body[len(magic)+1:], &s) != nil || len(s.slots) == 0 || len(s.slots) > maxSlots || len(s.Policies) > maxPolicies ||
		slices.ContainsFunc(s.Policies, func(p keyproto.Policy) bool { return !p.PCRs.Valid() }) ||
		slices.ContainsFunc(s.slots, func(one slot) bool { return !one.fits(len(s.Policies)) }) {
		return nil, ErrDamaged
	}
	return &s, nil
}

// List describes the slots.
func (s *Slots) List() (listed []keyproto.Slot) {
	for _, one := range s.slots {
		listed = append(listed, keyproto.Slot{ID: one.id(), Unattended: one.isUnattended()})
	}
	return listed
}
