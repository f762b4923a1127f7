//go:build !minimal

package keyslots

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base32"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/tpm"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// An Editor changes slots that are new or authentic. After a failure, the slots must be discarded.
type Editor struct {
	*Slots
	Master *sealedproto.Secret
	Module *tpm.Module
	Cost   Cost
}

// Add adds a slot. Without a passphrase, the TPM alone guards it.
func (e Editor) Add(passphrase []byte) error {
	if len(passphrase) == 0 && len(e.Policies) == 0 {
		return errors.New("only a volume that is sealed to a TPM can do without a passphrase")
	}
	e.slots = append(e.slots, newSlot(e.Master, passphrase, e.Cost))
	return e.fill(&e.slots[len(e.slots)-1], nil)
}

// Remove removes a slot, unless it is the last.
func (e Editor) Remove(id string) error {
	i := slices.IndexFunc(e.slots, func(s slot) bool { return s.id() == id })
	switch {
	case i < 0:
		return fmt.Errorf("there is no key slot %q; see 'tfs key list STORE'", id)
	case len(e.slots) == 1:
		return errors.New("the last key slot cannot be removed; add another first")
	}
	e.slots = slices.Delete(e.slots, i, i+1)
	return nil
}

// Reseal puts all slots under the given policies. With no policy, each slot needs only its passphrase, and slots
// without a passphrase are removed.
func (e Editor) Reseal(policies []keyproto.Policy) (err error) {
	before := e.Policies
	if e.Policies = policies; len(policies) == 0 {
		e.slots = slices.DeleteFunc(e.slots, func(s slot) bool { return s.isUnattended() })
	}
	if len(e.slots) == 0 {
		return errors.New("no key slot would be left; 'tfs key add STORE' adds a passphrase, and without the TPM 'tfs key reseal STORE --anchor file --new-passphrase' does")
	}
	for i := 0; i < len(e.slots) && err == nil; i++ {
		err = e.fill(&e.slots[i], before)
	}
	return err
}

// fill wraps the master secret into s under the editor's policies. before lists the policies for which s has objects so
// far. For another TPM's policy, fill can only keep the existing object.
func (e Editor) fill(s *slot, before []keyproto.Policy) error {
	var key stretched
	defer clear(key[:])
	if !unwrap(&key, e.Master.Derive("escrow", s.salt[:]), s.escrow[:], e.Volume) {
		return ErrDamaged
	}
	wrapped := wrap(key.Derive("wrap", nil), e.Master, e.Volume)
	objects, foreign := s.objects, 0
	if s.wrapped, s.objects = nil, nil; len(e.Policies) == 0 {
		s.wrapped = wrapped
		return nil
	}
	defer clear(wrapped)
	for i := range e.Policies {
		object, err := e.Module.Seal(&e.Policies[i], key.Derive("tpm", nil), wrapped)
		if errors.Is(err, tpm.ErrOtherTPM) && foreign+1 < len(e.Policies) {
			if at := slices.IndexFunc(before, func(p keyproto.Policy) bool { return IsSamePolicy(&p, &e.Policies[i]) }); at >= 0 {
				object = objects[at]
			}
			foreign++
		} else if err != nil {
			return err
		}
		s.objects = append(s.objects, object)
	}
	return nil
}

// IsSamePolicy reports whether two policies agree in every field.
func IsSamePolicy(a, b *keyproto.Policy) bool { return slices.Equal(ipc.Marshal(a), ipc.Marshal(b)) }

// Advance gives edited slots a generation above their own and the anchored one. It uses the clock, so that no number is
// used twice even if the store has kept slots whose write it reported as failed.
func (s *Slots) Advance(anchored uint64) {
	all := slices.Compact(slices.Sorted(slices.Values(append(s.ancestors, s.Generation, anchored))))
	s.isEdited, s.ancestors = true, all[max(len(all)-maxAncestors, 0):]
	s.Generation = max(all[len(all)-1]+1, uint64(max(time.Now().UnixNano(), 0)))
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

// encode appends a checksum without a key, which keeps damage from being reported as a wrong passphrase.
func (s *Slots) encode() []byte {
	encoded := ipc.Append(append([]byte(magic), map[bool]byte{false: formatVersion, true: editedVersion}[s.isEdited]), s)
	checksum := sha256.Sum256(encoded)
	return append(encoded, checksum[:]...)
}

// List describes the slots.
func (s *Slots) List() (listed []keyproto.Slot) {
	for _, one := range s.slots {
		listed = append(listed, keyproto.Slot{ID: one.id(), Unattended: one.isUnattended()})
	}
	return listed
}

// DefaultCost is the second recommended setting of RFC 9106.
var DefaultCost = Cost{Passes: 3, Kibibytes: 64 << 10, Lanes: 4}

func wrap(key []byte, secret *sealedproto.Secret, volume sealedproto.VolumeID) []byte {
	return must(cipher.NewGCM(must(aes.NewCipher(key)))).Seal(nil, noNonce[:], secret[:], volume[:])
}

// newSlot returns a slot that has yet to be filled.
func newSlot(master *sealedproto.Secret, passphrase []byte, cost Cost) (s slot) {
	if len(passphrase) > 0 {
		s.cost = cost
	}
	_, _ = rand.Read(s.salt[:]) // never fails
	key := s.stretch(passphrase)
	defer clear(key[:])
	copy(s.escrow[:], wrap(master.Derive("escrow", s.salt[:]), key, master.Volume()))
	return s
}

// FormatRecoveryKey writes master so that people can copy it.
func FormatRecoveryKey(master *sealedproto.Secret) sealedproto.RecoveryKey {
	key, raw := recoveryPrefix, withChecksum(master)
	defer clear(raw)
	for group := range slices.Chunk(base32.StdEncoding.AppendEncode(nil, raw), groupSize) {
		key += "-" + string(group)
	}
	return sealedproto.RecoveryKey(key)
}
