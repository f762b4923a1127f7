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

	"github.com/trustedfs/trustedfs/apps/internal/credential"
	"github.com/trustedfs/trustedfs/apps/internal/exit"
	"github.com/trustedfs/trustedfs/apps/internal/mount"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// credential gathers what the user proves. With mayDoWithout, nobody is asked for a passphrase.
func (g *globals) credential(isNew, mayDoWithout bool) (secret sealedproto.Credential, err error) {
	switch {
	case g.inherited != nil:
		return *g.inherited, nil
	case g.RecoveryFile != "" && isNew:
		err = exit.UsageError("a new volume needs a passphrase, not --recovery-file; --recovery-out saves its recovery key")
	case g.RecoveryFile != "":
		secret.IsRecoveryKey = true
		secret.Text, err = credential.FromFile(g.RecoveryFile)
	case g.NoPassphrase:
	case isNew:
		secret.Text, err = readNewPassphrase(g.Passfile, passfileAdvice)
	case g.Passfile != "":
		secret.Text, err = credential.FromFile(g.Passfile)
	case !mayDoWithout:
		secret.Text, err = credential.Prompt(false, passfileAdvice)
	}
	if err == nil && g.TPMOwnerFile != "" {
		secret.TPMOwner, err = credential.FromFile(g.TPMOwnerFile)
	}
	return secret, err
}

const passfileAdvice = "--passfile or TFS_PASSFILE"

func readNewPassphrase(file, flag string) (passphrase []byte, err error) {
	if file != "" {
		passphrase, err = credential.FromFile(file)
	} else {
		passphrase, err = credential.Prompt(true, flag)
	}
	if err == nil && len(passphrase) == 0 {
		err = exit.UsageError("the passphrase is empty")
	}
	return passphrase, err
}

// unattendedHint names a file that says not to ask for a passphrase. It only spares the question.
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

// keepOutOfCoreDumps covers this process, which holds passphrases. A handler that Linux pipes
// dumps to ignores the limit, so the filter leaves it no memory.
func keepOutOfCoreDumps() {
	_ = unix.Setrlimit(unix.RLIMIT_CORE, &unix.Rlimit{})               // lowering it cannot fail
	_ = os.WriteFile("/proc/self/coredump_filter", []byte("0"), 0o600) // a kernel without dumps has none
}

// unlock runs use on a system whose sealed memory knows the volume, whatever has become of the store. Its
// file system may have failed, which the second argument of use says.
func unlock(options system.Options, use func(s *session, isWhole bool) error) error {
	if _, err := os.Stat(options.Store); errors.Is(err, fs.ErrNotExist) && !shim.IsBucket(options.Store) {
		if !options.Credential.IsRecoveryKey {
			return fmt.Errorf("%s: there is no such store; without it, this needs --recovery-file F", options.Store)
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

// withCredential is for what needs none of the volume's files.
func (g *globals) withCredential(s store, use func(*session) error) error {
	options, err := g.options(s, sealedproto.ModeRead)
	if err != nil {
		return err
	}
	if mount.DoorsOf(options.State, resolve(options.Store)).HaveHost() {
		return withVolume(options, use)
	}
	return unlock(options, func(s *session, _ bool) error { return use(s) })
}
