package storage

import (
	"cmp"
	"errors"
	"io"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	maxOpenFiles = 128
	// writeBehindSize is the size from which an append starts write-back before its sync.
	writeBehindSize = 256 << 10
	// ampleSpace is the free space above which a removal need not wait until its blocks are freed.
	ampleSpace = 4 << 30
)

type directory struct {
	files        vfs.FS
	appends      func() bool
	writeBuffers writeBuffers
	completed    atomic.Uint64
	hasFailed    atomic.Bool // a write has failed, perhaps at a quota that the free space does not show
	freeing      sync.Mutex  // held until the files of the last removal are closed

	mu   sync.Mutex
	open *simplelru.LRU[string, *sharedFile]
}

// A sharedFile is a file with a reference count. The cache of open files holds one reference.
type sharedFile struct {
	vfs.File
	users int
}

func (f *sharedFile) release() {
	if f.users--; f.users == 0 {
		_ = f.Close() // it was only read
	}
}

// InDirectory keeps files at the top of a tree.
func InDirectory(files vfs.FS) Storage {
	d := &directory{files: files, appends: sync.OnceValue(func() bool { return probeAppending(files) })}
	d.open, _ = simplelru.NewLRU(maxOpenFiles, func(_ string, f *sharedFile) { f.release() }) // only a size of zero fails
	return d
}

func (d *directory) List(isWanted func(string) bool) (found []File, err error) {
	names, err := d.files.List(".")
	names = slices.DeleteFunc(names, isAuxiliary)
	for i := 0; i < len(names) && err == nil; i++ {
		var size int64
		if isWanted(names[i]) {
			size, err = d.files.Size(names[i])
			d.completed.Add(1)
		}
		if errors.Is(err, fs.ErrNotExist) { // it is gone, or no regular file
			err = nil
		} else {
			found = append(found, File{names[i], size})
		}
	}
	return found, err
}

func (d *directory) Has(name string) (bool, error) {
	_, err := d.files.Size(name)
	return err == nil, unlessMissing(err)
}

func unlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (d *directory) take(name string) (*sharedFile, error) {
	d.mu.Lock()
	f, isOpen := d.open.Get(name)
	if isOpen {
		f.users++
	}
	if d.mu.Unlock(); isOpen {
		return f, nil
	}
	file, err := d.files.Open(name, vfs.ReadOnly)
	if err != nil {
		return nil, err
	}
	f = &sharedFile{file, 2}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.open.Remove(name) // another reader may have been faster
	d.open.Add(name, f)
	return f, nil
}

// ReadAt reopens a file that is too short, since a sync client delivers more by replacing the file.
func (d *directory) ReadAt(name string, out []byte, offset int64) (n int, err error) {
	if n, isBuffered := d.writeBuffers.readBuffered(name, out, offset); isBuffered {
		return n, nil
	}
	for range 2 {
		if n, err = d.readOnce(name, out, offset); !errors.Is(err, io.EOF) {
			return n, err
		}
	}
	return n, nil
}

func (d *directory) readOnce(name string, out []byte, offset int64) (int, error) {
	f, err := d.take(name)
	if err != nil {
		return 0, err
	}
	n, err := f.ReadAt(out, offset)
	if err == nil {
		d.completed.Add(1)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if f.release(); errors.Is(err, io.EOF) {
		d.open.Remove(name)
	}
	return n, err
}

func (d *directory) Create(name string) (Writer, error) {
	if !d.appends() {
		return d.writeBuffers.begin(name, func(content []byte) error {
			err := vfs.WriteFile(d.files, name, content)
			if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) { // the caller will try again
				_ = d.files.Remove(name)
			}
			return err
		}), nil
	}
	file, err := d.files.Open(name, vfs.CreateNew)
	if d.noteFailure(err) != nil {
		return nil, err
	}
	return &fileWriter{in: d, file: file}, nil
}

// noteFailure records a failed write. It waits until the last removal has freed its space, so that the next attempt finds that
// space.
func (d *directory) noteFailure(err error) error {
	if err != nil {
		d.freeing.Lock()
		defer d.freeing.Unlock()
		d.hasFailed.Store(true)
	}
	return err
}

func (d *directory) Appends() bool { return d.appends() }

func (d *directory) SyncExisting(name string, offset int64) error {
	file, err := d.files.Open(name, vfs.ReadOnly)
	if err != nil {
		return unlessMissing(err)
	}
	defer file.Close()
	defer file.DropCache(offset)
	return cmp.Or(file.Sync(), d.files.SyncDir("."))
}

// Remove keeps files on a local disk open while it unlinks them. They are closed in the background, which frees their blocks
// and pages.
func (d *directory) Remove(names []string) (failure error) {
	var held []vfs.File
	d.freeing.Lock()
	defer func() { go d.free(held) }()
	_, free := d.Space()
	mayHold := free > ampleSpace && !d.hasFailed.Load() && d.files.Kind() == vfs.Local
	for _, name := range names {
		if mayHold && len(held) < maxOpenFiles {
			if file, err := d.files.Open(name, vfs.ReadOnly); err == nil {
				held = append(held, file)
			}
		}
		d.mu.Lock()
		d.open.Remove(name) // an open file would keep its space
		d.mu.Unlock()
		failure = cmp.Or(failure, unlessMissing(d.files.Remove(name)))
		d.completed.Add(1)
	}
	return failure
}

func (d *directory) free(removed []vfs.File) {
	defer d.freeing.Unlock()
	for _, file := range removed {
		_ = file.Close() // it was not written
	}
}

func (d *directory) Space() (total, free uint64) {
	total, free, _ = d.files.Space()
	return total, free
}

func (d *directory) Disk() *blockproto.Disk { return vfs.DiskOf(d.files) }

func (d *directory) SetAside(bytes int64) {
	if d.files.Kind() != vfs.Local {
		return
	}
	if bytes == 0 {
		_ = d.files.Remove(reserveName) // it may be gone already
	} else if file, err := d.files.Open(reserveName, vfs.Create); err == nil {
		file.Reserve(bytes)
		_ = file.Close() // nothing was written
	}
}

func (d *directory) Progress() uint64 { return d.completed.Load() }

func (d *directory) Lock(exclusive bool) error { return vfs.Lock(d.files, exclusive) }

func (d *directory) Close() {
	d.freeing.Lock()
	defer d.freeing.Unlock()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.open.Purge()
}

type fileWriter struct {
	in      *directory
	file    vfs.File
	size    int64
	isNamed bool // the file's name is durable
}

func (w *fileWriter) Append(data []byte) (int, error) {
	n, err := w.file.WriteAt(data, w.size)
	if n >= writeBehindSize {
		w.file.WriteBehind(w.size, int64(n))
	}
	w.size += int64(n)
	return n, w.in.noteFailure(err)
}

func (w *fileWriter) Sync() error {
	err := w.file.Sync()
	if err == nil && !w.isNamed {
		err, w.isNamed = w.in.files.SyncDir("."), true
	}
	return err
}

func (w *fileWriter) Close() { _ = w.file.Close() } // only what was synced counts
