package transfer

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"os"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/client"
)

const (
	// A crash costs at most the bytes between two bookmarks, and one file that has none of its own.
	bookmarkBytes = 8 << 20
	largeFile     = 4 << 20
)

// A Bookmark says how far a copy has come.
type Bookmark struct {
	// Files counts the regular files that were whole, in the order of the walk. Offset is how far the next had come.
	Files, Offset int64
	Time          int64 // in nanoseconds since 1970
}

// A Resumption lets [Between] go on where an earlier run has stopped, from a source that never changes.
type Resumption struct {
	Bookmark
	// Name is the same for the copies that are to take over each other's partial files. No two of those may run at once.
	Name string
	// Save must make the target durable before it notes the bookmark.
	Save func(Bookmark) error
}

// bookmarks is the state that a walker needs for a [Resumption].
type bookmarks struct {
	regulars  int64 // that the walk has come to
	unsaved   int64 // bytes
	hasFailed bool  // a file has failed, so no later bookmark would be true
}

// wasCopied reports whether an earlier run has made the old file, and the file is neither changed nor damaged since. It
// needs a [Resumption].
func (w *walker) wasCopied(p *pair) bool {
	return w.regulars <= w.Resume.Files && p.old.Changed.Time().UnixNano() <= w.Resume.Time && w.isReadable(p.to, math.MaxInt64)
}

func (w *walker) isReadable(at place, end int64) bool {
	found, err := at.stat()
	if err != nil {
		return false
	}
	file, err := at.open(&found)
	if err != nil {
		return false
	}
	defer file.close()
	_, err = copyData(w.buffer, discardFile{}, file, 0, end, nil)
	return err == nil
}

func (w *walker) saveBookmark(files, offset int64) error {
	r := w.Resume
	if r == nil || w.hasFailed || files < r.Files || files == r.Files && offset <= r.Offset {
		return nil
	}
	if err := w.flush(); err != nil || w.hasFailed {
		return err
	}
	w.unsaved = 0
	return r.Save(Bookmark{files, offset, time.Now().UnixNano()})
}

// afterRegular saves a bookmark if one is due, or if this is the last chance.
func (w *walker) afterRegular(failure error) error {
	w.unsaved += blockSize + blockSize/8 // a small file costs a whole block, and its inode
	switch {
	case failure != nil && failure != errInBatch: //nolint:errorlint // it is never wrapped
		_ = w.saveBookmark(w.regulars-1, 0) // the next run then only does more
	case w.unsaved >= bookmarkBytes:
		return cmp.Or(w.saveBookmark(w.regulars, 0), failure)
	}
	return failure
}

// A partialFile has the start of a large file, under a name beside it.
type partialFile struct {
	*client.File
	walker  *walker
	reached int64
}

func (f *partialFile) WriteAt(data []byte, offset int64) (int, error) {
	n, err := f.File.WriteAt(data, offset)
	f.walker.Written += int64(n)
	if f.reached = (offset + int64(n)) / blockSize * blockSize; err == nil && f.walker.unsaved >= bookmarkBytes {
		err = f.walker.saveBookmark(f.walker.regulars-1, f.reached)
	}
	return n, err
}

func (w *walker) copyInParts(p *pair, from source, wanted *metadata) error {
	to := p.to.(volumePlace)
	name := fmt.Sprintf("%s/%s%.12x.partial", to.directoryName(), tempPrefix, sha256.Sum256([]byte(w.Resume.Name+to.fullPath)))
	opened, err := to.dir.OpenFile(name, os.O_WRONLY|os.O_CREATE|creationFlags(wanted), 0o600)
	if err != nil {
		return err
	}
	defer opened.Close()
	partial := &partialFile{File: opened, walker: w}
	if held, err := opened.Stat(); err == nil && w.regulars == w.Resume.Files+1 && held.Size() >= w.Resume.Offset &&
		w.isReadable(volumePlace{volume: to.volume, dir: to.dir, name: name}, w.Resume.Offset) {
		partial.reached = w.Resume.Offset
	}
	w.Bytes += partial.reached
	size, err := int64(0), opened.Truncate(partial.reached)
	if err == nil {
		size, err = copyData(w.buffer, partial, from, partial.reached, math.MaxInt64, w.countRead)
	}
	if err == nil {
		err = cmp.Or(opened.Truncate(size), opened.SetAttr(allFields, wanted.Attr))
	}
	if err == nil {
		err = to.dir.Rename(name, to.name)
	}
	if err == nil {
		w.noteCopied(p)
		return to.addXattrs(wanted.xattrs, nil)
	}
	// After damage, the next run would only fail at the same place.
	if partial.reached == 0 || w.hasFailed || errors.Is(err, client.ErrIntegrity) || w.saveBookmark(w.regulars-1, partial.reached) != nil {
		_ = to.dir.Remove(name) // or the next run takes it over
	}
	return err
}

func creationFlags(m *metadata) int {
	if m.Plaintext {
		return client.Integrity(m.Scheme) | client.Plaintext
	}
	return client.Integrity(m.Scheme)
}
