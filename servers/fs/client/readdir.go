package client

import (
	"errors"
	"io"
	"io/fs"
	"iter"
	"path"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A lister reads a directory piece by piece.
type lister struct {
	position uint64
	pending  []fsproto.Entry
	damaged  bool
}

// next returns [io.EOF] at the end. It reports damage once, and can go on after it.
func (l *lister) next(c *connection, directory fsproto.Handle) (entry fsproto.Entry, err error) {
	for len(l.pending) == 0 {
		if l.position >= fsproto.EndOfDirectory {
			return entry, io.EOF
		}
		var listing fsproto.Listing
		if err := c.server.Call(fsproto.OpReadDir, &fsproto.Range{Handle: directory, Offset: l.position}, &listing); err != nil {
			if errors.Is(err, ErrIntegrity) { // nothing says where to go on, and asking again would never end
				l.position = fsproto.EndOfDirectory
			}
			return entry, err
		}
		if l.position, l.pending = listing.Next, listing.Entries; listing.Damage != nil && !l.damaged {
			l.damaged = true
			return entry, listing.Damage
		}
	}
	entry, l.pending = l.pending[0], l.pending[1:]
	return entry, nil
}

type dirEntry struct {
	name string
	kind fsproto.Mode
	in   *listed
}

// listed is how to find a listed directory again, after its File may have been closed.
type listed struct {
	dir  *Dir
	path string
}

func (e *dirEntry) Name() string      { return e.name }
func (e *dirEntry) IsDir() bool       { return e.kind == fsproto.KindDirectory }
func (e *dirEntry) Type() fs.FileMode { return e.kind.FileMode() }
func (e *dirEntry) String() string    { return fs.FormatDirEntry(e) }

func (e *dirEntry) Info() (fs.FileInfo, error) { return e.in.dir.Lstat(e.in.path + e.name) }

// Entries yields the entries of d in no particular order, in little memory. An
// entry that exists throughout is yielded exactly once, whatever else changes.
// After [ErrIntegrity] it goes on with the entries that are intact.
func (d *Dir) Entries() iter.Seq2[fs.DirEntry, error] {
	return func(yield func(fs.DirEntry, error) bool) {
		var l lister
		for in := (&listed{dir: d}); ; {
			entry, err := l.next(d.connection, d.handle)
			if errors.Is(err, io.EOF) {
				return
			}
			if err == nil && !yield(&dirEntry{entry.Name, entry.Kind, in}, nil) {
				return
			}
			if err != nil && (!yield(nil, pathError("readdir", ".", err)) || !errors.Is(err, ErrIntegrity)) {
				return
			}
		}
	}
}

// ReadDir implements [fs.ReadDirFile]. The entries come in no particular order.
func (f *File) ReadDir(limit int) (entries []fs.DirEntry, err error) {
	f.position.Lock()
	defer f.position.Unlock()
	if f.closed.Load() {
		return nil, pathError("readdir", f.name, fs.ErrClosed)
	}
	in := &listed{f.parent, strings.TrimSuffix(f.name, "/") + "/"}
	if path.Clean(f.name) == "." {
		in.path = ""
	}
	for limit <= 0 || len(entries) < limit {
		entry, err := f.lister.next(f.connection, f.handle)
		switch {
		case errors.Is(err, io.EOF) && limit > 0 && len(entries) == 0:
			return nil, io.EOF
		case errors.Is(err, io.EOF):
			return entries, nil
		case err != nil:
			return entries, pathError("readdir", f.name, err)
		}
		entries = append(entries, &dirEntry{entry.Name, entry.Kind, in})
	}
	return entries, nil
}

// ReadDir returns the entries of a directory, sorted by name. With [ErrIntegrity]
// it returns those that are intact.
func (d *Dir) ReadDir(name string) ([]fs.DirEntry, error) {
	directory, err := d.Open(name)
	if err != nil {
		return nil, err
	}
	defer directory.Close()
	entries, err := directory.ReadDir(0)
	if errors.Is(err, ErrIntegrity) {
		rest, _ := directory.ReadDir(0) // the list is incomplete either way
		entries = append(entries, rest...)
	}
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
	return entries, err
}
