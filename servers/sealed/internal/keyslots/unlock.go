package keyslots

import (
	"errors"
	"slices"

	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// An unsealer returns a copy of the wrapped secret in a slot.
type unsealer func(one *slot, key *stretched) ([]byte, error)

// UnlockWithoutTPM fills master from slots that have no policy, and returns the ID of the one that has opened.
func (s *Slots) UnlockWithoutTPM(master *sealedproto.Secret, passphrase []byte) (string, error) {
	return s.unlock(master, passphrase, func(one *slot, _ *stretched) ([]byte, error) { return slices.Clone(one.wrapped), nil })
}

func (s *Slots) unlock(master *sealedproto.Secret, passphrase []byte, unseal unsealer) (string, error) {
	for i := range s.slots {
		one := &s.slots[i]
		if one.isUnattended() != (len(passphrase) == 0) { // otherwise a planted volume would accept any passphrase
			continue
		}
		if err := s.open(one, master, passphrase, unseal); !errors.Is(err, errWrongPassphrase) {
			return one.id(), err
		}
	}
	return "", errWrongPassphrase
}

func (s *Slots) open(one *slot, master *sealedproto.Secret, passphrase []byte, unseal unsealer) error {
	key := one.stretch(passphrase)
	defer clear(key[:])
	wrapped, err := unseal(one, key)
	defer clear(wrapped)
	switch {
	case err != nil:
		return err
	case !unwrap(master, key.Derive("wrap", nil), wrapped, s.Volume) || master.Volume() != s.Volume:
		return errWrongPassphrase
	case !s.IsAuthentic(master):
		return ErrDamaged
	}
	return nil
}
