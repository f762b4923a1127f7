package cli

import (
	"fmt"
	"os"
	"text/tabwriter"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/attest"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

type keyListCommand struct{ store }

type keyReport struct {
	Anchor   string                `json:"anchor"`
	Slots    []slotReport          `json:"slots"`
	Policies []attest.Measurements `json:"policies,omitempty"`
}

type slotReport struct {
	ID         string `json:"id"`
	Passphrase bool   `json:"passphrase"`
	TPM        bool   `json:"tpm"`
}

func anchorKind(onTPM bool) string { return map[bool]string{true: "tpm", false: "file"}[onTPM] }

func (g *globals) printKeysIfJSON(keys *keyproto.Description) error {
	if !g.JSON {
		return nil
	}
	report := keyReport{Anchor: anchorKind(keys.Counter != 0), Slots: []slotReport{}}
	for _, slot := range keys.Slots {
		report.Slots = append(report.Slots, slotReport{slot.ID, !slot.Unattended, len(keys.Policies) > 0})
	}
	for _, policy := range keys.Policies {
		report.Policies = append(report.Policies, attest.Describe(policy.Log, policy.PCRs))
	}
	return text.WriteJSON(os.Stdout, report)
}

func printKeys(keys *keyproto.Description) error {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "SLOT\tOPENS WITH")
	for _, slot := range keys.Slots {
		needs := "a passphrase"
		if slot.Unattended {
			needs = "the TPM alone"
		} else if len(keys.Policies) > 0 {
			needs += " and the TPM"
		}
		fmt.Fprintf(table, "%s\t%s\n", slot.ID, needs)
	}
	for i, policy := range keys.Policies {
		fmt.Fprintf(table, "\nPOLICY %d\tSHA-256\n", i+1)
		for _, pcr := range policy.PCRs {
			fmt.Fprintf(table, "PCR %d\t%.8x\n", pcr.Index, pcr.Value)
		}
		for _, event := range policy.Log {
			fmt.Fprintf(table, "%s\t%.8x\n", text.Escape(event.Name), event.Digest)
		}
	}
	return table.Flush()
}

func (c *keyListCommand) Run(g *globals) error {
	return g.open(c.store, sealedproto.ModeRead, func(s *session) error {
		keys, err := s.Keys()
		switch {
		case err != nil:
			return err
		case len(keys.Slots) == 0:
			return fmt.Errorf("%w: the store's key slots were altered or are missing; 'tfs key add STORE --recovery-file F' makes a new one", ipc.ErrIntegrity)
		case g.JSON:
			return g.printKeysIfJSON(&keys)
		}
		return printKeys(&keys)
	})
}
