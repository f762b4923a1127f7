package tpm

import (
	"errors"
	"slices"

	"github.com/google/go-tpm/tpm2"

	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

// attestationKey is restricted, so it signs only what the TPM itself has to say.
var attestationKey = tpm2.TPMTPublic{
	Type: tpm2.TPMAlgECC, NameAlg: tpm2.TPMAlgSHA256,
	ObjectAttributes: tpm2.TPMAObject{
		FixedTPM: true, FixedParent: true, SensitiveDataOrigin: true, UserWithAuth: true, NoDA: true, Restricted: true, SignEncrypt: true,
	},
	Parameters: tpm2.NewTPMUPublicParms(tpm2.TPMAlgECC, &tpm2.TPMSECCParms{
		CurveID: tpm2.TPMECCNistP256,
		Scheme: tpm2.TPMTECCScheme{
			Scheme: tpm2.TPMAlgECDSA, Details: tpm2.NewTPMUAsymScheme(tpm2.TPMAlgECDSA, &tpm2.TPMSSigSchemeECDSA{HashAlg: tpm2.TPMAlgSHA256}),
		},
	}),
}

// Quote makes the TPM sign a nonce, some PCRs and log. The key comes from the endorsement seed, and so survives a
// clearing of the TPM.
func (m *Module) Quote(request *keyproto.QuoteRequest, log measure.Events) (quote keyproto.Quote, err error) {
	err = m.transact(func(c *connection) error {
		key, err := c.createPrimary(tpm2.AuthHandle{Handle: tpm2.TPMRHEndorsement, Auth: tpm2.PasswordAuth(nil)}, attestationKey)
		if key.Handle != 0 {
			c.flushAfterwards(key.Handle)
		}
		if isWrongAuth(err) {
			return errors.New("its endorsement hierarchy has a password, and so gives no attestation key")
		}
		if err != nil {
			return err
		}
		quote = keyproto.Quote{Key: tpm2.Marshal(key.public), Log: slices.Clone(log)}
		if quote.PCRs, err = c.readPCRs(request.PCRs); err != nil {
			return err
		}
		if err := c.extendLog(log); err != nil {
			return err
		}
		quoted, err := tpm2.Quote{
			SignHandle: key.authorise(tpm2.PasswordAuth(nil)), QualifyingData: tpm2.TPM2BData{Buffer: request.Nonce},
			InScheme: tpm2.TPMTSigScheme{Scheme: tpm2.TPMAlgNull}, PCRSelect: selection(quote.PCRs.With(log)),
		}.Execute(c)
		if err != nil {
			return err
		}
		quote.Attested, quote.Signature = quoted.Quoted.Bytes(), tpm2.Marshal(quoted.Signature)
		after, err := c.readPCRs(request.PCRs)
		if err == nil && !slices.Equal(after, quote.PCRs) { // the kernel extends some PCRs at any time
			return tpm2.TPMRCPCRChanged
		}
		return err
	})
	return quote, err
}
