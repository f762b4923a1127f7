package attest

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/sha256"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"github.com/google/go-tpm/tpm2"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

func refusal(why string) error { return fmt.Errorf("%w: %s", ipc.ErrDenied, why) }

// Verify succeeds if the TPM with the pinned key has made the quote for nonce, of a system that is as
// expected. Otherwise it fails with [ipc.ErrDenied], and says what differs.
func (q *Quote) Verify(pinned, nonce []byte, expected *Measurements) error {
	key, err := parseKey(pinned)
	if err != nil {
		return err
	}
	if !q.isSignedBy(key) {
		return refusal("the quote is not signed by the pinned key")
	}
	attested, err := tpm2.Unmarshal[tpm2.TPMSAttest](q.Attested)
	if err != nil || attested.Magic != tpm2.TPMGeneratedValue { // without this value, the key would sign anybody's data
		return refusal("what was signed does not come from the TPM")
	}
	quoted, err := attested.Attested.Quote()
	if err != nil {
		return refusal("what was signed is not a quote")
	}
	if !bytes.Equal(attested.ExtraData.Buffer, nonce) {
		return refusal("the quote is for another nonce, and may be a replay")
	}
	if !covers(quoted, q.Registers().With(q.Log())) {
		return refusal("the event log and PCRs are not those that the TPM has signed")
	}
	if differences := expected.differences(&q.Measurements); len(differences) > 0 {
		return refusal("the system is not the expected one: " + strings.Join(differences, ", "))
	}
	return nil
}

func (q *Quote) isSignedBy(key *ecdsa.PublicKey) bool {
	signature, err := tpm2.Unmarshal[tpm2.TPMTSignature](q.Signature)
	if err != nil {
		return false
	}
	pair, err := signature.Signature.ECDSA()
	hash := sha256.Sum256(q.Attested)
	return err == nil && pair.Hash == tpm2.TPMAlgSHA256 &&
		ecdsa.Verify(key, hash[:], new(big.Int).SetBytes(pair.SignatureR.Buffer), new(big.Int).SetBytes(pair.SignatureS.Buffer))
}

func covers(quoted *tpm2.TPMSQuoteInfo, pcrs keyproto.PCRs) bool {
	banks := quoted.PCRSelect.PCRSelections
	return len(banks) == 1 && banks[0].Hash == tpm2.TPMAlgSHA256 && bytes.Equal(banks[0].PCRSelect, pcrs.Mask()) &&
		bytes.Equal(quoted.PCRDigest.Buffer, pcrs.Digest())
}

func (m *Measurements) differences(found *Measurements) []string {
	log := found.Log()
	servers := min(len(log), len(m.Events))
	others := slices.DeleteFunc(log[servers:], func(event measure.Event) bool {
		return slices.ContainsFunc(m.Apps, func(app Event) bool { return app.SHA256 == Digest(event.Digest) })
	})
	differences := keyproto.Differences(m.Log(), log[:servers+len(others)])
	for _, pcr := range m.PCRs {
		if i := slices.IndexFunc(found.PCRs, func(p PCR) bool { return p.Index == pcr.Index }); i < 0 {
			differences = append(differences, fmt.Sprintf("PCR %d is not quoted", pcr.Index))
		} else if found.PCRs[i] != pcr {
			differences = append(differences, fmt.Sprintf("PCR %d differs", pcr.Index))
		}
	}
	return differences
}
