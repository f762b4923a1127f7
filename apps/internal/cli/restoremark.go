package cli

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"

	"github.com/trustedfs/trustedfs/apps/system"
)

// A restoreMark names a file in the state directory that exists from when a restore begins to replace a
// store until that is anchored. It lets nothing pass: it only tells why the store is refused meanwhile.
type restoreMark string

func restoreMarkOf(state, resolved string) restoreMark {
	return restoreMark(filepath.Join(state, fmt.Sprintf("%.16x.restoring", sha256.Sum256([]byte(resolved)))))
}

func (m restoreMark) set() error {
	return cmp.Or(os.WriteFile(string(m), nil, 0o600), system.SyncDirectory(filepath.Dir(string(m))))
}

func (m restoreMark) isSet() bool {
	_, err := os.Lstat(string(m))
	return err == nil
}

// clear cannot fail, since the next command that writes to the store tries again.
func (m restoreMark) clear() { _ = os.Remove(string(m)) }
