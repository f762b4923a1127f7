package storage

import (
	"bytes"
	"crypto/rand"
	"strings"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
)

const (
	probePrefix = ".probe-"
	// reserveName is an empty file that has space allocated, so that no sync client has anything to upload.
	reserveName = ".reserve"
)

// isAuxiliary reports whether a file is the directory's own. A crash may leave a probe behind.
func isAuxiliary(name string) bool {
	return name == reserveName || strings.HasPrefix(name, probePrefix)
}

// probeAppending tries whether what was synced can be read, and the file then go on. A mount of a
// bucket, such as rclone's without a cache, reports a sync as done and stores nothing before the file is closed.
func probeAppending(files vfs.FS) bool {
	if files.Kind() != vfs.FUSE {
		return true
	}
	name := probePrefix + strings.ToLower(rand.Text()[:12])
	file, err := files.Open(name, vfs.CreateNew)
	if err != nil {
		return false
	}
	defer files.Remove(name) //nolint:errcheck // it is ignored if it stays
	defer file.Close()
	// rclone refuses to truncate at once, whereas it takes five seconds to refuse the opening below.
	// Without the write, it would store the file only after the close has returned, and so after the removal.
	if _, err := file.WriteAt([]byte{0}, 0); err != nil || file.Truncate(0) != nil {
		return false
	}
	for offset, content := range []byte("ab") {
		if _, err := file.WriteAt([]byte{content}, int64(offset)); err != nil || file.Sync() != nil || !isStored(files, name, content, int64(offset)) {
			return false
		}
	}
	return true
}

func isStored(files vfs.FS, name string, content byte, offset int64) bool {
	file, err := files.Open(name, vfs.ReadOnly)
	if err != nil {
		return false
	}
	defer file.Close()
	file.DropCache(0)
	found := []byte{0}
	_, err = file.ReadAt(found, offset)
	return err == nil && bytes.Equal(found, []byte{content})
}
