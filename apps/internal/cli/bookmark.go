package cli

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"

	"github.com/trustedfs/trustedfs/apps/internal/backup"
)

const bookmarkFormat = "trustedfs restore 1\nof %s\nfiles %d\noffset %d\n"

// A bookmark is a file in the state directory that says how far the last restore into a store has come. Without it, a restore begins anew.
type bookmark struct {
	name string
	task string // a digest of what is restored, and where to
}

func bookmarkOf(state, resolvedStore, kind string, task ...string) bookmark {
	return bookmark{filepath.Join(state, fmt.Sprintf("%.16x.%s", sha256.Sum256([]byte(resolvedStore)), kind)), fmt.Sprintf("%.12x", sha256.Sum256(fmt.Appendf(nil, "%q", task)))}
}

func (b bookmark) read() (files, offset int64, isThere bool) {
	written, _ := os.ReadFile(b.name)
	var task string
	if _, err := fmt.Sscanf(string(written), bookmarkFormat, &task, &files, &offset); err != nil || task != b.task {
		return 0, 0, false
	}
	return files, offset, true
}

func (b bookmark) write(files, offset int64) error {
	return backup.ReplaceFile(b.name, fmt.Appendf(nil, bookmarkFormat, b.task, files, offset))
}

func (b bookmark) remove() error {
	if err := os.Remove(b.name); err != nil && !os.IsNotExist(err) {
		return err
	}
	return nil
}
