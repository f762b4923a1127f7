package blockserver

import (
	"cmp"
	"sync"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
)

const maxOpenFiles = 256

// openFiles keeps recently used segments open.
type openFiles struct {
	files  vfs.FS
	access vfs.Access // with which existing files are opened; set before the first use

	mu       sync.Mutex
	open     map[segment]*openFile
	order    []segment // oldest first; may name segments that are closed
	removals uint64
	failed   error // of a close, which is how NFS reports lost writes
}

type openFile struct {
	vfs.File
	users int // the table is one
}

// use calls do with the open segment.
func (o *openFiles) use(s segment, access vfs.Access, do func(vfs.File) error) error {
	file, err := o.acquire(s, access)
	if err != nil {
		return err
	}
	defer func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		o.release(file)
	}()
	return do(file.File)
}

func (o *openFiles) acquire(s segment, access vfs.Access) (*openFile, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.open[s] == nil {
		removals := o.removals
		o.mu.Unlock()
		opened, err := o.files.Open(s.name(), access)
		o.mu.Lock()
		if err != nil {
			return nil, err
		}
		if o.removals != removals { // it may have no name any more, so later writes must not find it
			return &openFile{opened, 1}, nil
		}
		o.drop(s)
		for ; len(o.order) >= maxOpenFiles; o.order = o.order[1:] {
			o.drop(o.order[0])
		}
		o.open[s], o.order = &openFile{opened, 1}, append(o.order, s)
	}
	o.open[s].users++
	return o.open[s], nil
}

func (o *openFiles) release(file *openFile) {
	if file.users--; file.users == 0 {
		o.failed = cmp.Or(o.failed, file.Close())
	}
}

func (o *openFiles) drop(s segment) {
	if file := o.open[s]; file != nil {
		delete(o.open, s)
		o.release(file)
	}
}

// unlink closes first as well, because NFS keeps an open file under another name.
func (o *openFiles) unlink(s segment) error {
	forget := func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		o.removals++
		o.drop(s)
	}
	forget()
	defer forget()
	return o.files.Remove(s.name())
}

func (o *openFiles) closeFailure() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.failed
}

func (o *openFiles) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for s := range o.open {
		o.drop(s)
	}
}
