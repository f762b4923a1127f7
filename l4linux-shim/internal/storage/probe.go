package storage

import (
	"bytes"
	"crypto/rand"
	"strings"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
)

const (
	probePrefix = ".probe-"
	// reserveName is a file that has space allocated. It is empty, so that a sync client has nothing to upload.
	reserveName = ".reserve"
)

// isAuxiliary reports whether a file is the reserve or a probe. A crash may leave a probe behind.
func isAuxiliary(name string) bool {
	return name == reserveName || strings.HasPrefix(name, probePrefix)
}

// probeAppending tests whether a synced file can be read and then grow. A mount of a bucket, such as rclone's without a cache,
// reports a sync as done but stores nothing before the file is closed.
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
	// rclone refuses to truncate at once, whereas it takes five seconds to refuse the opening below. Without the write, rclone
	// would store the file only after the close has returned, and so after the removal.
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
