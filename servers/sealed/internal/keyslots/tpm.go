//go:build !minimal

package keyslots

import (
	"bytes"
	"cmp"
	"errors"
	"slices"

	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/tpm"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

type (
	policy = keyproto.Policy
	object = tpm.Object
)

var errWrongPassphrase = tpm.ErrWrongAuth

func checkPolicies(policies []policy) error {
	if slices.ContainsFunc(policies, func(p policy) bool { return !p.PCRs.Valid() }) {
		return ErrDamaged
	}
	return nil
}

// Unlock fills master for the system that log describes, and returns the ID of the slot that has opened.
func (s *Slots) Unlock(master *sealedproto.Secret, passphrase []byte, module *tpm.Module, log measure.Events) (string, error) {
	policies, err := s.policiesFor(log, s.parentIn(module))
	if err != nil {
		return "", cmp.Or(module.Probe(), err)
	}
	if len(policies) == 0 {
		return s.UnlockWithoutTPM(master, passphrase)
	}
	return s.unlock(master, passphrase, func(one *slot, key *stretched) (wrapped []byte, err error) {
		for _, i := range policies { // they differ in their PCRs
			if len(one.objects[i].Public) == 0 { // another machine has added the slot
				err = cmp.Or(err, tpm.ErrWrongAuth)
				continue
			}
			wrapped, err = module.Unseal(&s.Policies[i], log, one.objects[i], key.Derive("tpm", nil))
			if err == nil || errors.Is(err, tpm.ErrWrongAuth) {
				break
			}
		}
		return wrapped, err
	})
}

// parentIn returns the name of this TPM's key if the slots are sealed to it and to others, and otherwise nil.
func (s *Slots) parentIn(module *tpm.Module) []byte {
	if !slices.ContainsFunc(s.Policies, func(p keyproto.Policy) bool { return !bytes.Equal(p.Parent, s.Policies[0].Parent) }) {
		return nil
	}
	own, _ := module.NewPolicy(nil, nil) // unsealing meets the failure again
	if !slices.ContainsFunc(s.Policies, func(p keyproto.Policy) bool { return bytes.Equal(p.Parent, own.Parent) }) {
		return nil
	}
	return own.Parent
}

// policiesFor returns the policies that match log. If none does, it names the differences without asking the TPM.
func (s *Slots) policiesFor(log measure.Events, parent []byte) (matching []int, err error) {
	var fewest []string
	for i, policy := range s.Policies {
		switch differences := keyproto.Differences(policy.Log, log); {
		case parent != nil && !bytes.Equal(policy.Parent, parent):
		case len(differences) == 0:
			matching = append(matching, i)
		case fewest == nil || len(differences) < len(fewest):
			fewest = differences
		}
	}
	if len(matching) == 0 && fewest != nil {
		return nil, keyproto.Changed(fewest...)
	}
	return matching, nil
}
