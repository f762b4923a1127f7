package keyslots

import (
	"errors"
	"fmt"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/tpm"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// An Editor changes slots that are new or authentic. After a failure they are of no more use.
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

// Reseal puts all slots under the given policies. With none, they need only their passphrases, and those that have none go.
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

// fill takes the policies that the slot has objects for. Under another TPM's, it can only keep what there is.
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

// IsSamePolicy compares all of them.
func IsSamePolicy(a, b *keyproto.Policy) bool { return slices.Equal(ipc.Marshal(a), ipc.Marshal(b)) }
