package cli

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/l4linux-shim/storedir"
)

// The names in a store's directory prove nothing. This file uses them only to choose the words of a refusal.

// shareHeadName is the one file that every share has.
const shareHeadName = "owner/head"

// isIgnorable reports whether a directory with this entry counts as empty. File systems and sync
// clients put some in any directory, and an interrupted 'tfs init' leaves its first draft.
func isIgnorable(name string) bool {
	return strings.HasPrefix(name, ".") ||
		slices.Contains([]string{"lost+found", storedir.KeysName + storedir.DraftSuffix, storedir.ImageName + storedir.DraftSuffix}, name)
}

func isEmptyDirectory(location string) bool {
	entries, err := os.ReadDir(location)
	return err == nil && !shim.IsBucket(location) && !slices.ContainsFunc(entries, func(e os.DirEntry) bool { return !isIgnorable(e.Name()) })
}

// checkKind refuses a volume's command on a share's directory, and the reverse.
func (s store) checkKind(wantsShare bool) error {
	has := func(name string) bool {
		_, err := os.Lstat(filepath.Join(s.Store, name))
		return err == nil
	}
	isShare, isVolume := has(shareHeadName), slices.ContainsFunc([]string{storedir.KeysName, storedir.JournalName, storedir.ImageName}, has)
	switch {
	case shim.IsBucket(s.Store) || isShare == isVolume || isShare == wantsShare:
		return nil
	case isKnownOnlyAs(resolve(s.Store), wantsShare): // then the store has changed, and opening it raises the alarm
		return nil
	case isShare:
		return fmt.Errorf("%s holds a share, and no volume.\n"+
			"  'tfs share --help' lists the commands for a share, such as 'tfs share ls STORE --identity KEYFILE'", s.Store)
	}
	return fmt.Errorf("%s holds a volume, and no share.\n  Leave out 'share' and --identity, as in 'tfs ls STORE'", s.Store)
}

// isKnownOnlyAs reports whether this machine has opened a share at a location and no volume, or else the reverse.
func isKnownOnlyAs(resolved string, share bool) bool {
	state, err := system.StateDirectory()
	hasRecord := func(directory string) bool {
		_, err := os.Lstat(filepath.Join(state, directory, fmt.Sprintf("%.16x.location", sha256.Sum256([]byte(resolved)))))
		return err == nil
	}
	return err == nil && hasRecord("shares") == share && hasRecord(".") != share
}
