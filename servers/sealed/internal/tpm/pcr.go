package tpm

import (
	"fmt"
	"slices"

	"github.com/google/go-tpm/tpm2"

	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

func selection(pcrs keyproto.PCRs) tpm2.TPMLPCRSelection {
	return tpm2.TPMLPCRSelection{PCRSelections: []tpm2.TPMSPCRSelection{{Hash: tpm2.TPMAlgSHA256, PCRSelect: pcrs.Mask()}}}
}

// readPCRs returns the present values of the given PCRs. It also reads the log's PCR, since a TPM without that bank
// would silently leave the PCR out of a policy.
func (c *connection) readPCRs(wanted keyproto.PCRs) (present keyproto.PCRs, err error) {
	for _, pcr := range append(slices.Clone(wanted), keyproto.PCR{Index: keyproto.LogPCR}) {
		read, err := tpm2.PCRRead{PCRSelectionIn: selection(keyproto.PCRs{pcr})}.Execute(c)
		if err != nil {
			return nil, err
		}
		values := read.PCRValues.Digests
		if len(values) != 1 || len(values[0].Buffer) != len(pcr.Value) {
			return nil, fmt.Errorf("it has no PCR %d with SHA-256; its firmware can switch that bank on", pcr.Index)
		}
		present = append(present, keyproto.PCR{Index: pcr.Index, Value: measure.Digest(values[0].Buffer)})
	}
	return present[:len(wanted)], nil
}

// extendLog puts a log into its PCR until the transaction ends. Each system does this for itself, so several systems
// can run at once.
func (c *connection) extendLog(log measure.Events) error {
	pcr := tpm2.AuthHandle{Handle: keyproto.LogPCR, Auth: tpm2.PasswordAuth(nil)}
	if _, err := (tpm2.PCRReset{PCRHandle: pcr}).Execute(c); err != nil {
		return err
	}
	c.cleanUp = append(c.cleanUp, func() { _, _ = tpm2.PCRReset{PCRHandle: pcr}.Execute(c) })
	for _, event := range log {
		extension := keyproto.Extension(event)
		digests := tpm2.TPMLDigestValues{Digests: []tpm2.TPMTHA{{HashAlg: tpm2.TPMAlgSHA256, Digest: extension[:]}}}
		if _, err := (tpm2.PCRExtend{PCRHandle: pcr, Digests: digests}).Execute(c); err != nil {
			return err
		}
	}
	return nil
}
