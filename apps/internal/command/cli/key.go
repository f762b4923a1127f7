package cli

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/command/credential"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

type keyCommand struct {
	List   keyListCommand   `cmd:"" help:"List the key slots, each of which unlocks the volume."`
	Add    keyAddCommand    `cmd:"" help:"Add a passphrase."`
	Remove keyRemoveCommand `cmd:"" help:"Remove a key slot."`
	Passwd passwdCommand    `cmd:"" help:"Change a passphrase."`
	Reseal resealCommand    `cmd:"" help:"Seal the key slots to the installed programs, or move the volume to or from a TPM."`
}

const oldCopies = `Whoever has the old passphrase and an older copy of the store can still get the volume's master secret, which never changes.`

// editKeys makes one change, and returns the slots before and after.
func (s *session) editKeys(edit keyproto.Edit) (before, after keyproto.Description, err error) {
	info, err := s.Info()
	if err != nil {
		return before, after, err
	}
	// Commands that work through one mount take turns.
	lock, err := os.OpenFile(filepath.Join(s.options.State, info.ID+".editing"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return before, after, err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return before, after, err
	}
	if before, err = s.Keys(); err != nil {
		return before, after, err
	}
	edit.Credential = s.options.Credential
	editErr := s.EditKeys(&edit)
	if editErr != nil && !isUndeleted(editErr) {
		return before, after, editErr
	}
	if after, err = s.Keys(); err == nil {
		s.rememberUnattended(&after)
	}
	if editErr != nil {
		return before, after, fmt.Errorf("%w.\n  %s\n  Once the store allows deletions, run 'tfs compact STORE' to delete the earlier slots", editErr, effectOfKeptSlots(edit.Action))
	}
	return before, after, err
}

// effectOfKeptSlots says what opens the volume while the store holds the slots from before an edit.
func effectOfKeptSlots(action keyproto.Action) string {
	switch action {
	case keyproto.Add:
		return "The new slot opens the volume, and so do all earlier slots."
	case keyproto.Change:
		return "Use the new passphrase from now on. Whoever can read the store can still get the master secret with the old one."
	case keyproto.Remove:
		return "The slot is removed, but whoever can read the store can still get the master secret with that slot's passphrase."
	default:
		return "The slots are sealed as you asked, but whoever can read the store can still use them as they were sealed before."
	}
}

// changeSlots makes an edit, and says which slots have come and gone.
func (g *globals) changeSlots(s store, edit keyproto.Edit, newPassphrase func() ([]byte, error)) error {
	return g.open(s, sealedproto.ModeWrite, func(s *session) (err error) {
		if newPassphrase != nil { // only now, when the old one has proved right
			if edit.Passphrase, err = newPassphrase(); err != nil {
				return err
			}
			defer clear(edit.Passphrase)
		}
		before, after, err := s.editKeys(edit)
		if err != nil {
			return err
		}
		for _, slot := range after.Slots {
			if !slices.Contains(before.Slots, slot) {
				fmt.Fprintf(os.Stderr, "Added key slot %s.\n", slot.ID)
			}
		}
		for _, slot := range before.Slots {
			if !slices.Contains(after.Slots, slot) {
				fmt.Fprintf(os.Stderr, "Removed key slot %s.\n", slot.ID)
			}
		}
		if countTPMs(&after) > 1 && edit.Action != keyproto.Remove {
			fmt.Fprintln(os.Stderr, "The new slot is sealed to this TPM only. On each other machine, run 'tfs key reseal STORE', with --recovery-file F if no older slot is left.")
		}
		if len(before.Policies) == 0 && len(after.Policies) > 0 {
			fmt.Fprintln(os.Stderr, "It is sealed to the TPM and to TrustedFS. If the lost slots had boot PCRs too, add those with 'tfs key reseal STORE --pcrs LIST'.")
		}
		return g.printKeysIfJSON(&after)
	})
}

type newPassphrase struct {
	NewPassfile    string `placeholder:"FILE" xor:"new" help:"Read the new passphrase from the first line of FILE. A dash means the next line of standard input."`
	NewPasscommand string `placeholder:"CMD" xor:"new" help:"Take the new passphrase from the first line that this shell command prints."`
}

func (n newPassphrase) read() ([]byte, error) {
	return readNewPassphrase(credential.Source{File: n.NewPassfile, Command: n.NewPasscommand}, "--new-passfile")
}

type keyAddCommand struct {
	store
	newPassphrase
	Unattended bool `xor:"new" help:"Add a slot that the TPM alone guards, with no passphrase."`
}

func (*keyAddCommand) Help() string {
	return `With --recovery-file, this command replaces a forgotten passphrase or damaged key slots.`
}

func (c *keyAddCommand) Run(g *globals) error {
	if c.Unattended {
		return g.changeSlots(c.store, keyproto.Edit{Action: keyproto.Add}, nil)
	}
	return g.changeSlots(c.store, keyproto.Edit{Action: keyproto.Add}, c.read)
}

type slotChoice struct {
	Slot string `arg:"" optional:"" help:"The slot, from 'tfs key list'. The default is the slot that your passphrase opens."`
}

type keyRemoveCommand struct {
	store
	slotChoice
}

func (*keyRemoveCommand) Help() string { return "The last slot cannot be removed. " + oldCopies }

func (c *keyRemoveCommand) Run(g *globals) error {
	return g.changeSlots(c.store, keyproto.Edit{Action: keyproto.Remove, Slot: c.Slot}, nil)
}

type passwdCommand struct {
	store
	slotChoice
	newPassphrase
}

func (*passwdCommand) Help() string { return oldCopies }

func (c *passwdCommand) Run(g *globals) error {
	return g.changeSlots(c.store, keyproto.Edit{Action: keyproto.Change, Slot: c.Slot}, c.read)
}
