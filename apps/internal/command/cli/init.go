package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

type initCommand struct {
	store
	Anchor      string  `enum:"file,tpm" default:"file" placeholder:"file|tpm" help:"Choose where the anchor is kept. With file, it is a file under $XDG_STATE_HOME/trustedfs. With tpm, it is that file and a counter in the TPM, and the TPM also guards the key."`
	PCRs        pcrList `name:"pcrs" placeholder:"LIST" help:"Also seal the key to these boot PCRs, such as 0,2,7."`
	RecoveryOut string  `placeholder:"FILE" help:"Write the recovery key to FILE instead of showing it. FILE must not exist."`
}

func (*initCommand) Help() string {
	return `The store must be empty or must not exist yet. The recovery key opens the volume without the passphrase. It is shown only once, so keep it in a safe place.`
}

func (c *initCommand) Run(g *globals) error {
	if c.Anchor != "tpm" && (c.PCRs.isGiven || g.NoPassphrase) {
		return exit.UsageError("--pcrs and --no-passphrase need --anchor tpm")
	}
	if c.RecoveryOut != "" {
		if err := c.refuseInStore("the recovery key", c.RecoveryOut); err != nil {
			return err
		}
	}
	options, err := g.optionsOfNew(c.store)
	if err != nil {
		return err
	}
	if g.isMinimal() {
		if options.Placement = system.Split; c.Anchor == "tpm" {
			return exit.UsageError(minimalCannot("use a TPM").Error())
		}
		fmt.Fprintln(os.Stderr, "tfs: the placement minimal makes no keys, so the volume is created under the placement split")
	}
	options.OnTPM, options.PCRs = c.Anchor == "tpm", c.PCRs.PCRs
	// Opened first, so that no volume is made whose key then has nowhere to go.
	var keyFile *os.File
	if c.RecoveryOut != "" {
		if keyFile, err = os.OpenFile(c.RecoveryOut, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err != nil {
			return fmt.Errorf("--recovery-out: %w", err)
		}
		defer keyFile.Close()
	}
	if !shim.IsBucket(c.Store) {
		err = system.MakeDirectory(c.Store)
	}
	if err == nil {
		err = withVolume(options, func(s *session) error { return c.finish(s, keyFile, g.JSON) })
	}
	if info, statErr := os.Stat(c.RecoveryOut); err != nil && statErr == nil && info.Size() == 0 {
		_ = os.Remove(c.RecoveryOut)
	}
	return err
}

// optionsOfNew asks for no passphrase if the store is in use, and looks again under the store's lock.
func (g *globals) optionsOfNew(s store) (system.Options, error) {
	if err := s.checkUnused(); err != nil {
		return system.Options{}, err
	}
	options, err := g.options(s, sealedproto.ModeCreate)
	if err != nil {
		return options, err
	}
	return options, s.checkUnused()
}

// checkUnused refuses a directory that is not empty.
func (c store) checkUnused() error {
	if _, err := os.Lstat(c.Store); errors.Is(err, fs.ErrNotExist) && c.Store != "" && !strings.Contains(c.Store, "://") {
		return nil
	}
	if _, err := c.resolved(); err != nil || shim.IsBucket(c.Store) { // the fs server looks into a bucket
		return err
	}
	entries, err := os.ReadDir(c.Store)
	for _, entry := range entries {
		if !isIgnorable(entry.Name()) {
			return fmt.Errorf("%s is not empty, and may hold a volume or a share already; nothing was changed", c.Store)
		}
	}
	return err
}

func (c *initCommand) finish(s *session, keyFile *os.File, asJSON bool) error {
	key, err := s.RecoveryKey()
	if err != nil {
		return err
	}
	info, err := s.Info()
	if err != nil {
		return err
	}
	keys, err := s.Keys()
	if err != nil {
		return err
	}
	s.rememberUnattended(&keys)
	result := struct {
		Volume      string                  `json:"volume"`
		RecoveryKey sealedproto.RecoveryKey `json:"recovery_key,omitempty"`
	}{Volume: info.ID}
	fmt.Fprintf(os.Stderr, "Created volume %s in %s.\n", info.ID, text.Quote(c.Store))
	if len(keys.Policies) > 0 {
		fmt.Fprintln(os.Stderr, "It is sealed to this TPM and to this build of TrustedFS. Before an update, read 'tfs key reseal --help'.")
		warnOfWeakPCRs(&keys)
	}
	if keyFile != nil {
		if _, err := fmt.Fprintln(keyFile, key); cmp.Or(err, keyFile.Sync(), system.SyncDirectory(filepath.Dir(c.RecoveryOut))) != nil {
			fmt.Println(key)
			return fmt.Errorf("%s could not be written, so the recovery key is shown here", c.RecoveryOut)
		}
		fmt.Fprintf(os.Stderr, "Its recovery key is in %s. Keep it safe, and away from the store.\n", text.Quote(c.RecoveryOut))
	} else {
		result.RecoveryKey = key
		fmt.Fprintln(os.Stderr, "This recovery key opens it without the passphrase. Keep it safe; it is not shown again.")
	}
	if asJSON {
		err = text.WriteJSON(os.Stdout, result)
	} else if keyFile == nil {
		_, err = fmt.Println(key)
	}
	return cmp.Or(err, s.Root.Chown("/", os.Geteuid(), os.Getegid()))
}

type adoptCommand struct{ store }

func (*adoptCommand) Help() string {
	return `Use this command on a new machine, after the anchor was lost, or after you have put back an older copy of the store on purpose. Nothing can prove that the store holds the newest state. From now on, this machine refuses any newer copy that existed before the adoption.

Other machines continue as before, and their changes are merged. With --line, the volume keeps only that line of commits, and every machine gives up the other lines.

A volume needs --recovery-file if it is sealed to another TPM, or if its TPM was cleared. The command then seals the volume to this machine's TPM. The volume stays sealed to the TPMs of other machines.`
}

func (c *adoptCommand) Run(g *globals) error {
	state, err := system.StateDirectory()
	if err != nil {
		return err
	}
	earlier, listErr := os.ReadDir(state) // the opening makes the anchor, and only then is the volume's ID known
	return g.open(c.store, sealedproto.ModeAdopt, func(s *session) error {
		info, err := s.Info()
		if err != nil {
			return err
		}
		freshness := "Its freshness is unproven: later changes may have been lost."
		hadAnchor := slices.ContainsFunc(earlier, func(file fs.DirEntry) bool { return file.Name() == info.ID+".anchor" })
		if !hadAnchor && (listErr == nil || errors.Is(listErr, fs.ErrNotExist)) {
			freshness = "This machine had no anchor for it, and so cannot tell whether a newer copy exists."
		}
		fmt.Fprintf(os.Stderr, "Adopted volume %s as version %d. %s\nRun 'tfs check STORE' to verify that it is whole.\n", info.ID, info.Version, freshness)
		if info.Skipped > 0 {
			fmt.Fprintf(os.Stderr, "%d or more records of its journal could not be replayed, and are lost. Run 'tfs check STORE --repair'.\n", info.Skipped)
		}
		if err := s.resealAdopted(); err != nil {
			return err
		}
		if g.JSON {
			return text.WriteJSON(os.Stdout, struct {
				Volume  string `json:"volume"`
				Version uint64 `json:"version"`
			}{info.ID, info.Version})
		}
		return nil
	})
}
