package cli

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/internal/command/credential"
	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/servers/sealed/attest"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

type resealCommand struct {
	store
	Anchor string  `enum:",file,tpm" default:"" placeholder:"file|tpm" help:"Move the volume's anchor to the TPM, or back to a plain file."`
	PCRs   pcrList `name:"pcrs" placeholder:"LIST" help:"Seal to these boot PCRs, such as 0,2,7, or to none. The default is the same PCRs as before."`
	Keep   bool    `help:"Also keep the measurements that the slots were sealed to before."`
	Expect string  `placeholder:"FILE" help:"Seal to the measurements in FILE, from 'tfs attest expect' of another installation. This flag implies --keep."`

	OnlyThisTPM bool `name:"only-this-tpm" help:"Seal to this TPM and no other. Every other machine must then join again with the recovery key."`

	NewPassphrase bool   `help:"With --anchor file, also add a passphrase that needs no TPM."`
	NewPassfile   string `placeholder:"FILE" help:"Read the new passphrase from the first line of FILE instead of the terminal. This flag implies --new-passphrase."`
}

func (*resealCommand) Help() string {
	return `A volume on a TPM opens only for the programs that it was sealed to, so an update of TrustedFS needs a reseal. After an update, run this command with --recovery-file.

To update without the recovery key, first seal to the new release with --expect. Then install the release, and run 'tfs key reseal STORE' to drop the old measurements. Resealing changes no passphrase.`
}

// Validate is called by the parser.
func (c *resealCommand) Validate() error {
	if c.Anchor == "file" && (c.PCRs.isGiven || c.Keep || c.Expect != "") {
		return errors.New("--pcrs, --keep and --expect are for a volume on a TPM, not for --anchor file")
	}
	if c.OnlyThisTPM && (c.Anchor == "file" || c.Keep || c.Expect != "") {
		return errors.New("--only-this-tpm does not go with --keep, --expect or --anchor file")
	}
	if c.NewPassphrase = c.NewPassphrase || c.NewPassfile != ""; c.NewPassphrase && c.Anchor != "file" {
		return errors.New("--new-passphrase and --new-passfile need --anchor file; otherwise 'tfs key add STORE' adds a passphrase")
	}
	return nil
}

// samePCRs returns the PCRs of this TPM's newest policy, or else those of another TPM's.
func samePCRs(keys *keyproto.Description) keyproto.PCRs {
	if len(keys.Policies) == 0 {
		return nil
	}
	return keys.Policies[len(keys.Policies)-1].PCRs
}

// resealing chooses an action that keeps the slots sealed to other machines' TPMs, if there are other machines.
func (s *session) resealing() keyproto.Action {
	if len(s.otherMachines()) > 0 {
		return keyproto.Join
	}
	return keyproto.Reseal
}

func countTPMs(keys *keyproto.Description) int {
	parents := map[string]bool{}
	for _, policy := range keys.Policies {
		parents[string(policy.Parent)] = true
	}
	return len(parents)
}

func (c *resealCommand) edit(keys *keyproto.Description, action keyproto.Action) (keyproto.Edit, error) {
	edit := keyproto.Edit{Action: action, PCRs: c.PCRs.PCRs}
	isSealed := len(keys.Policies) > 0
	switch {
	case c.Anchor == "file":
		edit.Action = keyproto.Leave
	case !isSealed && (c.Anchor == "" && keys.Counter == 0 || c.Expect != ""):
		return edit, exit.UsageError("the volume is not sealed to a TPM; 'tfs key reseal STORE --anchor tpm' moves it there")
	case c.Keep || c.Expect != "":
		edit.Action = keyproto.Extend
	case c.OnlyThisTPM:
		edit.Action = keyproto.Reseal
	}
	if !c.PCRs.isGiven {
		edit.PCRs = samePCRs(keys)
	}
	if c.Expect != "" {
		expected, err := attest.Read(c.Expect)
		if err != nil {
			return edit, err
		}
		edit.Log = expected.Log()
	}
	return edit, nil
}

func (c *resealCommand) Run(g *globals) error {
	return g.open(c.store, sealedproto.ModeWrite, func(s *session) error {
		if s.IsGuest() { // its tasks may be older than this command
			return ipc.Explain(syscall.EBUSY, "the volume is mounted; unmount it before you reseal it")
		}
		keys, err := s.Keys()
		if err != nil {
			return err
		}
		edit, err := c.edit(&keys, s.resealing())
		if err == nil && c.NewPassphrase {
			edit.Passphrase, err = readNewPassphrase(credential.Source{File: c.NewPassfile}, "--new-passfile")
			defer clear(edit.Passphrase)
		}
		if err != nil {
			return err
		}
		before, after, err := s.editKeys(edit)
		if err != nil {
			return err
		}
		reportResealing(&before, &after)
		return g.printKeysIfJSON(&after)
	})
}

func hasPassphrase(slot keyproto.Slot) bool { return !slot.Unattended }

func reportResealing(before, after *keyproto.Description) {
	if len(after.Policies) == 0 {
		fmt.Fprintln(os.Stderr, "The volume needs no TPM: a passphrase opens it, and its anchor is a file.")
		if gone := len(slices.DeleteFunc(slices.Clone(before.Slots), hasPassphrase)); gone > 0 {
			fmt.Fprintf(os.Stderr, "Key slots without a passphrase were removed: %d.\n", gone)
		}
		return
	}
	if pcrs := samePCRs(after); len(pcrs) > 0 {
		fmt.Fprintf(os.Stderr, "The key slots are sealed to this TPM, to TrustedFS and to boot PCRs: %s.\n", pcrs.String())
	} else {
		fmt.Fprintln(os.Stderr, "The key slots are sealed to this TPM and to TrustedFS, but to no boot PCRs.")
	}
	warnOfWeakPCRs(after)
	for _, slot := range after.Slots {
		if slot.Unattended {
			fmt.Fprintf(os.Stderr, "Slot %s needs no passphrase.\n", slot.ID)
		}
	}
	if len(after.Policies) > 1 {
		fmt.Fprintf(os.Stderr, "Any of %d sets of measurements opens them; see 'tfs key list STORE'.\n", len(after.Policies))
	}
	if others := countTPMs(after) - 1; others > 0 {
		fmt.Fprintf(os.Stderr, "They stay sealed to other TPMs too: %d. 'tfs key reseal STORE --only-this-tpm' ends that.\n", others)
	} else if countTPMs(before) > 1 {
		fmt.Fprintln(os.Stderr, "They are no longer sealed to other TPMs. Another machine joins again with 'tfs adopt STORE --recovery-file F'.")
	}
	if len(before.Policies) == 0 {
		fmt.Fprintln(os.Stderr, "Older copies of the store still give the master secret for a passphrase alone.")
	}
}

func warnOfWeakPCRs(keys *keyproto.Description) {
	const debugPCR = 16
	for _, pcr := range samePCRs(keys) {
		if pcr.Index == debugPCR || pcr.Value == (measure.Digest{}) {
			fmt.Fprintf(os.Stderr, "tfs: warning: PCR %d proves nothing: nothing was measured into it, or anybody can reset it\n", pcr.Index)
		}
	}
}

// resealAdopted seals the slots of an adopted volume to this machine's TPM if that is needed, or tells the user what to
// do.
func (s *session) resealAdopted() error {
	keys, err := s.Keys()
	if keys.WentBack {
		fmt.Fprintln(os.Stderr, "tfs: warning: the key slots lack a change that this machine has seen, so removed passphrases may work again; see 'tfs key list STORE'")
	}
	switch {
	case err != nil:
		return err
	case len(keys.Policies) == 0 && keys.Counter != 0 && keys.WentBack: // they are from before the move to the TPM
	case len(keys.Policies) == 0 && len(keys.Slots) > 0 && keys.Counter != 0:
		fmt.Fprintln(os.Stderr, "tfs: warning: the volume's anchor is bound to the TPM, but a passphrase alone opens its key slots; run 'tfs key reseal STORE --anchor tpm' or 'tfs key reseal STORE --anchor file'")
		return nil
	case len(keys.Policies) == 0 || !s.options.Credential.IsRecoveryKey: // then a slot has just opened
		s.rememberUnattended(&keys)
		fmt.Fprintf(os.Stderr, "This machine keeps the volume's anchor in a file%s.\n", map[bool]string{false: " that is bound to the TPM"}[keys.Counter == 0])
		return nil
	case keys.Counter == 0:
		leave := "--anchor file"
		if !slices.ContainsFunc(keys.Slots, hasPassphrase) {
			leave += " --new-passphrase"
		}
		fmt.Fprintf(os.Stderr, "The volume was on a TPM, and this machine has none. Its anchor is now a plain file, and only the recovery key opens it.\n"+
			"To open it with a passphrase, run 'tfs key reseal STORE --recovery-file F %s'.\n"+
			"To seal it to a TPM again, run 'tfs key reseal STORE --recovery-file F --anchor tpm --tpm PATH'.\n", leave)
		return nil
	}
	before, after, err := s.editKeys(keyproto.Edit{Action: s.resealing(), PCRs: samePCRs(&keys)})
	if isUndeleted(err) {
		return err
	} else if err != nil {
		return fmt.Errorf("the volume's key slots were not sealed to this TPM; run 'tfs key reseal STORE --recovery-file F --anchor tpm', with --only-this-tpm if they have too many policies: %w", err)
	}
	reportResealing(&before, &after)
	return nil
}
