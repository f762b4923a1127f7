package objectserver

import (
	"cmp"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/servers/objects"
)

// A Directory keeps each object as a file.
type Directory struct {
	vfs.FS
	durable   *sync.Map      // the names of the directories that this task has synced
	completed *atomic.Uint64 // counts operations, to show progress within long calls
}

// NewDirectory returns a [Backend] on files.
func NewDirectory(files vfs.FS) Directory { return Directory{files, &sync.Map{}, &atomic.Uint64{}} }

func ignoreMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// List implements [Backend].
func (d Directory) List(directory string) (found []objects.Object, err error) {
	names, err := d.FS.List(directory)
	slices.Sort(names)
	for _, name := range names {
		size, err := d.Read(&objects.ReadRequest{Name: path.Join(directory, name)}, nil)
		if ignoreMissing(err) != nil {
			return nil, err
		}
		if err == nil {
			found = append(found, objects.Object{Name: name, Size: size})
		}
	}
	return found, ignoreMissing(err)
}

// Read implements [Backend].
func (d Directory) Read(request *objects.ReadRequest, out []byte) (int64, error) {
	file, err := d.Open(request.Name, vfs.ReadOnly)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	d.completed.Add(1)
	if _, err := file.ReadAt(out, request.Offset); err != nil && !errors.Is(err, io.EOF) {
		return 0, err
	}
	return file.Size()
}

// makeDirectory creates a directory and makes it durable. It syncs an existing directory too, since its creator may have died
// before syncing.
func (d Directory) makeDirectory(name string) error {
	if _, isDurable := d.durable.Load(name); isDurable || name == "." {
		return nil
	}
	if err := d.makeDirectory(path.Dir(name)); err != nil {
		return err
	}
	if err := d.Mkdir(name); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	err := d.SyncDir(path.Dir(name))
	if err == nil {
		d.durable.Store(name, true)
	}
	return err
}

type fileDraft struct {
	in              Directory
	file            vfs.File
	temporary, name string
	size            int64
}

// Create implements [Backend].
func (d Directory) Create(name string) (objects.Draft, error) {
	draft := &fileDraft{in: d, name: name, temporary: name + "." + strings.ToLower(rand.Text()[:8]) + objects.DraftSuffix}
	err := draft.create()
	if errors.Is(err, fs.ErrNotExist) { // somebody has removed a directory
		d.durable.Clear()
		err = draft.create()
	}
	if err != nil {
		return nil, err
	}
	return draft, nil
}

func (d *fileDraft) create() (err error) {
	if err = d.in.makeDirectory(path.Dir(d.name)); err == nil {
		d.file, err = d.in.Open(d.temporary, vfs.Create)
	}
	return err
}

func (d *fileDraft) Write(p []byte) (int, error) {
	n, err := d.file.WriteAt(p, d.size)
	d.file.WriteBehind(d.size, int64(n))
	d.size += int64(n)
	return n, err
}

func (d *fileDraft) Commit() error {
	if err := d.file.Sync(); err != nil {
		return err
	}
	d.in.completed.Add(1)
	if err := d.in.Rename(d.temporary, d.name); err != nil {
		return err
	}
	return d.in.SyncDir(path.Dir(d.name))
}

func (d *fileDraft) Close() {
	_ = d.file.Close()
	_ = d.in.FS.Remove(d.temporary) // it is gone if it was committed
}

// Remove implements [Backend].
func (d Directory) Remove(name string) error {
	return ignoreMissing(cmp.Or(d.FS.Remove(name), d.SyncDir(path.Dir(name))))
}

// Lock implements [Backend].
func (d Directory) Lock() error { return vfs.Lock(d.FS, true) }

// Activity implements [Backend].
func (d Directory) Activity() uint64 { return d.completed.Load() }
