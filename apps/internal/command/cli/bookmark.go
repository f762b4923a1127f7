package cli

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"

	"github.com/trustedfs/trustedfs/apps/internal/command/backup"
	"github.com/trustedfs/trustedfs/apps/internal/files/transfer"
)

const bookmarkFormat = "trustedfs restore 1\nof %s\nfiles %d\noffset %d\ntime %d\n"

// A bookmark is a file in the state directory that says how far the last restore into a store, or into a path of it, has come. Without it, a restore begins anew.
type bookmark struct {
	name string
	task string // a digest of what is restored, and where to
}

func bookmarkOf(state, place, kind string, task ...string) bookmark {
	return bookmark{filepath.Join(state, fmt.Sprintf("%.16x.%s", sha256.Sum256([]byte(place)), kind)), fmt.Sprintf("%.12x", sha256.Sum256(fmt.Appendf(nil, "%q", task)))}
}

func (b bookmark) read() (at transfer.Bookmark, isThere bool) {
	written, _ := os.ReadFile(b.name)
	var task string
	if _, err := fmt.Sscanf(string(written), bookmarkFormat, &task, &at.Files, &at.Offset, &at.Time); err != nil || task != b.task {
		return transfer.Bookmark{}, false
	}
	return at, true
}

func (b bookmark) write(at transfer.Bookmark) error {
	return backup.ReplaceFile(b.name, fmt.Appendf(nil, bookmarkFormat, b.task, at.Files, at.Offset, at.Time))
}

func (b bookmark) remove() error {
	if err := os.Remove(b.name); err != nil && !os.IsNotExist(err) {
		return err
	}
	return nil
}
