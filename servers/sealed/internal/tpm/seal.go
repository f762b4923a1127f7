package tpm

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/google/go-tpm/tpm2"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

// ErrWrongAuth means that only the authorisation was wrong.
var ErrWrongAuth = fmt.Errorf("%w: wrong passphrase", ipc.ErrDenied)

// ErrOtherTPM means that a policy is for another TPM.
var ErrOtherTPM = fmt.Errorf("%w: the volume was sealed to another TPM, or this one was cleared.\n"+
	"  'tfs adopt STORE --recovery-file F' seals it to this one", ipc.ErrDenied)

// An Object is sealed data, as the TPM has wrapped it.
type Object struct{ Public, Private []byte }

// Wire implements [ipc.Message].
func (o *Object) Wire(c *ipc.Codec) {
	c.Bytes(&o.Public)
	c.Bytes(&o.Private)
}

// NewPolicy describes this TPM, the present values of the given PCRs, and log.
func (m *Module) NewPolicy(pcrs keyproto.PCRs, log measure.Events) (policy keyproto.Policy, err error) {
	err = m.transact(func(c *connection) error {
		parent, err := c.storageKey()
		if err == nil {
			policy = keyproto.Policy{Parent: parent.Name.Buffer, Log: log}
			policy.PCRs, err = c.readPCRs(pcrs)
		}
		return err
	})
	return policy, err
}

func (c *connection) parentOf(policy *keyproto.Policy) (primary, error) {
	parent, err := c.storageKey()
	if err == nil && !bytes.Equal(parent.Name.Buffer, policy.Parent) {
		err = ErrOtherTPM
	}
	return parent, err
}

func digestOf(policy *keyproto.Policy) ([]byte, error) {
	calculator, err := tpm2.NewPolicyCalculator(tpm2.TPMAlgSHA256)
	if err != nil {
		return nil, err
	}
	all := policy.PCRs.With(policy.Log)
	err = errors.Join(
		tpm2.PolicyPCR{Pcrs: selection(all), PcrDigest: tpm2.TPM2BDigest{Buffer: all.Digest()}}.Update(calculator),
		tpm2.PolicyAuthValue{}.Update(calculator))
	return calculator.Hash().Digest, err
}

// Seal returns an object that only this TPM opens, under policy and with auth.
func (m *Module) Seal(policy *keyproto.Policy, auth, data []byte) (object Object, err error) {
	digest, err := digestOf(policy)
	if err != nil {
		return object, err
	}
	err = m.transact(func(c *connection) error {
		parent, err := c.parentOf(policy)
		if err != nil {
			return err
		}
		session, err := c.hmac(parent.salt(), tpm2.AESEncryption(128, tpm2.EncryptInOut))
		if err != nil {
			return err
		}
		created, err := tpm2.Create{
			ParentHandle: parent.authorise(session),
			InSensitive: tpm2.TPM2BSensitiveCreate{Sensitive: &tpm2.TPMSSensitiveCreate{
				UserAuth: tpm2.TPM2BAuth{Buffer: authValue(auth)}, Data: tpm2.NewTPMUSensitiveCreate(&tpm2.TPM2BSensitiveData{Buffer: data}),
			}},
			InPublic: tpm2.New2B(tpm2.TPMTPublic{
				Type: tpm2.TPMAlgKeyedHash, NameAlg: tpm2.TPMAlgSHA256, AuthPolicy: tpm2.TPM2BDigest{Buffer: digest},
				// Without UserWithAuth, the authorisation alone opens nothing.
				ObjectAttributes: tpm2.TPMAObject{FixedTPM: true, FixedParent: true, AdminWithPolicy: true, NoDA: true},
			}),
		}.Execute(c)
		if err == nil {
			object = Object{Public: created.OutPublic.Bytes(), Private: created.OutPrivate.Buffer}
		}
		return err
	})
	return object, err
}

// Unseal opens an object for the system that log describes. The TPM makes the decision. The policy only selects the
// PCRs, and helps to name the cause of a refusal.
func (m *Module) Unseal(policy *keyproto.Policy, log measure.Events, object Object, auth []byte) (data []byte, err error) {
	err = m.transact(func(c *connection) error {
		parent, err := c.parentOf(policy)
		if err != nil {
			return err
		}
		loaded, err := c.load(parent, object)
		if err != nil {
			return err
		}
		if loaded.Auth, err = c.satisfy(parent, policy, log, auth); err != nil {
			return err
		}
		unsealed, err := tpm2.Unseal{ItemHandle: loaded}.Execute(c)
		switch {
		case err == nil:
			data = unsealed.OutData.Buffer
		case isWrongAuth(err):
			return ErrWrongAuth
		case errors.Is(err, tpm2.TPMRCPolicyFail):
			return c.explainRefusal(policy)
		}
		return err
	})
	return data, err
}

func (c *connection) load(parent primary, object Object) (tpm2.AuthHandle, error) {
	loaded, err := tpm2.Load{
		ParentHandle: parent.authorise(tpm2.PasswordAuth(nil)), // nothing secret passes
		InPublic:     tpm2.BytesAs2B[tpm2.TPMTPublic](object.Public), InPrivate: tpm2.TPM2BPrivate{Buffer: object.Private},
	}.Execute(c)
	if _, refused := errors.AsType[tpm2.TPMFmt1Error](err); refused {
		err = fmt.Errorf("%w: the TPM does not know the store's key slot; the recovery key still opens the volume", ipc.ErrIntegrity)
	}
	if err != nil {
		return tpm2.AuthHandle{}, err
	}
	c.flushAfterwards(loaded.ObjectHandle)
	return tpm2.AuthHandle{Handle: loaded.ObjectHandle, Name: loaded.Name}, nil
}

func (c *connection) satisfy(parent primary, policy *keyproto.Policy, log measure.Events, auth []byte) (tpm2.Session, error) {
	if err := c.extendLog(log); err != nil {
		return nil, err
	}
	session, _, err := tpm2.PolicySession(c, tpm2.TPMAlgSHA256, nonceSize,
		parent.salt(), tpm2.Auth(authValue(auth)), tpm2.AESEncryption(128, tpm2.EncryptOut))
	if err != nil {
		return nil, err
	}
	c.flushAfterwards(session.Handle())
	if _, err = (tpm2.PolicyPCR{PolicySession: session.Handle(), Pcrs: selection(policy.PCRs.With(log))}).Execute(c); err == nil {
		_, err = tpm2.PolicyAuthValue{PolicySession: session.Handle()}.Execute(c)
	}
	return session, err
}

func (c *connection) explainRefusal(policy *keyproto.Policy) error {
	present, err := c.readPCRs(policy.PCRs)
	if err != nil {
		return err
	}
	for i, pcr := range present {
		if pcr != policy.PCRs[i] {
			return keyproto.Changed(fmt.Sprintf("PCR %d differs", pcr.Index))
		}
	}
	return keyproto.Changed("the TPM does not find the measurements that the key slot names")
}
