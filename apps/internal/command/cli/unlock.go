package cli

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/command/credential"
	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/mount"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// credential reads the passphrase or the recovery key. With mayDoWithout, it does not prompt for an existing
// passphrase.
func (g *globals) credential(isNew, mayDoWithout bool) (secret sealedproto.Credential, err error) {
	source, err := g.passphraseSource()
	switch {
	case err != nil:
	case g.inherited != nil:
		return *g.inherited, nil
	case g.RecoveryFile != "" && isNew:
		err = exit.UsageError("a new volume needs a passphrase, not --recovery-file; --recovery-out saves its recovery key")
	case g.RecoveryFile != "":
		secret.IsRecoveryKey = true
		if g.recoveryKeys, err = credential.RecoveryKeys(g.RecoveryFile); err == nil {
			secret.Text = g.recoveryKeys[0]
		}
	case g.NoPassphrase:
	case isNew:
		secret.Text, err = readNewPassphrase(source, passfileAdvice)
	case source != credential.Source{} || !mayDoWithout:
		secret.Text, err = source.Read(false, passfileAdvice)
	}
	if err == nil && g.TPMOwnerFile != "" {
		secret.TPMOwner, err = credential.FromFile(g.TPMOwnerFile)
	}
	return secret, err
}

const passfileAdvice = "--passfile or TFS_PASSFILE, or --passcommand"

// passphraseSource lets --passfile override TFS_PASSCOMMAND, and --passcommand override TFS_PASSFILE.
func (g *globals) passphraseSource() (credential.Source, error) {
	isFileAsked, isCommandAsked := g.Passfile != os.Getenv("TFS_PASSFILE"), g.Passcommand != os.Getenv("TFS_PASSCOMMAND")
	switch {
	case g.Passfile == "" || g.Passcommand != "" && isCommandAsked && !isFileAsked:
		return credential.Source{Command: g.Passcommand}, nil
	case g.Passcommand != "" && isCommandAsked:
		return credential.Source{}, exit.UsageError("--passfile and --passcommand exclude each other")
	}
	return credential.Source{File: g.Passfile}, nil
}

// chooseRecoveryKey finds the key that fits the store, if the recovery file holds the keys of several volumes.
func (g *globals) chooseRecoveryKey(options *system.Options) error {
	if len(g.recoveryKeys) < 2 {
		return nil
	}
	var fitting [][]byte
	var failure error
	for _, key := range g.recoveryKeys {
		trial := *options
		trial.Mode, trial.FSFlags, trial.Credential.Text = sealedproto.ModeRead, nil, key
		if err := withCredential(trial, func(*session) error { return nil }); err == nil {
			fitting = append(fitting, key)
		} else if failure == nil || exit.Of(err) != exit.NotAuthorised {
			failure = err
		}
	}
	switch len(fitting) {
	case 0:
		return failure
	case 1:
		options.Credential.Text = fitting[0]
		return nil
	}
	return exit.UsageError(fmt.Sprintf("%s holds %d recovery keys, and the store does not show which is its own; copy the right key into a file by itself", g.RecoveryFile, len(g.recoveryKeys)))
}

func readNewPassphrase(source credential.Source, flag string) ([]byte, error) {
	passphrase, err := source.Read(true, flag)
	if err == nil && len(passphrase) == 0 {
		err = exit.UsageError("the passphrase is empty")
	}
	return passphrase, err
}

// unattendedHint names a file whose presence means that the volume needs no passphrase. The file grants nothing: it
// only suppresses the prompt.
func unattendedHint(options *system.Options) string {
	return filepath.Join(options.State, fmt.Sprintf("%.16x.unattended", sha256.Sum256([]byte(resolve(options.Store)))))
}

func isUnattended(options *system.Options) bool {
	_, err := os.Stat(unattendedHint(options))
	return err == nil
}

// rememberUnattended cannot fail, since --no-passphrase and --passfile do without the hint.
func (s *session) rememberUnattended(keys *keyproto.Description) {
	hint := unattendedHint(&s.options)
	if slices.ContainsFunc(keys.Slots, func(slot keyproto.Slot) bool { return slot.Unattended }) {
		_ = os.WriteFile(hint, nil, 0o600)
	} else {
		_ = os.Remove(hint)
	}
	_ = system.SyncDirectory(s.options.State)
}

// keepOutOfCoreDumps protects this process, which holds passphrases. Linux ignores the size limit if it pipes dumps to
// a handler, so the dump filter also excludes all memory.
func keepOutOfCoreDumps() {
	_ = unix.Setrlimit(unix.RLIMIT_CORE, &unix.Rlimit{})               // lowering it cannot fail
	_ = os.WriteFile("/proc/self/coredump_filter", []byte("0"), 0o600) // a kernel without dumps has none
}

// unlock runs use on a system whose sealed memory knows the volume, whatever has become of the store. Its
// file system may have failed, which the second argument of use says.
func unlock(options system.Options, use func(s *session, isWhole bool) error) error {
	if _, err := os.Stat(options.Store); errors.Is(err, fs.ErrNotExist) && !shim.IsBucket(options.Store) {
		if !options.Credential.IsRecoveryKey {
			return fmt.Errorf("%s: there is no such store; without the store, this command needs --recovery-file F", options.Store)
		}
		if options.Store, err = os.MkdirTemp("", "tfs-empty-"); err != nil {
			return err
		}
		defer os.RemoveAll(options.Store)
		options.Shim = shim.Process
	}
	volume, isWhole, err := system.Unlock(options)
	if err != nil {
		return err
	}
	s := &session{Volume: volume, options: options, isOver: true} // there may be no volume to announce
	return untilSignal(s.Shutdown, func() error { return cmp.Or(use(s, isWhole), s.Shutdown()) })
}

// withCredential unlocks the volume for work that needs none of its files.
func (g *globals) withCredential(s store, use func(*session) error) error {
	options, err := g.options(s, sealedproto.ModeRead)
	if err != nil {
		return err
	}
	return withCredential(options, use)
}

func withCredential(options system.Options, use func(*session) error) error {
	if mount.ListOf(options.State, resolve(options.Store)).HaveHost() {
		return withVolume(options, use)
	}
	return unlock(options, func(s *session, _ bool) error { return use(s) })
}
