package cli

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"

	"github.com/trustedfs/trustedfs/apps/system"
)

// A replaceMark is the path of a marker file in the state directory. A restore or 'tfs share init' creates the file
// before it replaces a store, and the file is removed once the new state is anchored. The marker authorises nothing: it
// only explains why the store is refused in between.
type replaceMark string

func replaceMarkOf(state, resolved string) replaceMark {
	return replaceMark(filepath.Join(state, fmt.Sprintf("%.16x.replacing", sha256.Sum256([]byte(resolved)))))
}

func (m replaceMark) set() error {
	return cmp.Or(os.WriteFile(string(m), nil, 0o600), system.SyncDirectory(filepath.Dir(string(m))))
}

func (m replaceMark) isSet() bool {
	_, err := os.Lstat(string(m))
	return err == nil
}

// clear cannot fail, since the next command that opens the store tries again.
func (m replaceMark) clear() { _ = os.Remove(string(m)) }
