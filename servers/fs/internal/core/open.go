package core

import (
	"cmp"
	"errors"
	"strconv"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// An openFile keeps a file, and its number, from being freed.
type openFile struct {
	handles  int
	orphaned bool
	created  fsproto.Time
}

// OpenFile finds or creates a file, which then lives until [Volume.Release]. It heeds only the flags that create a
// file.
func (v *Volume) OpenFile(place Place, flags fsproto.OpenFlags, spec fsproto.NewFile) (attr fsproto.Attr, err error) {
	run := v.view
	if flags&fsproto.OpenChanges != 0 {
		run = v.update
	}
	err = run(func(t *tx) error {
		in, err := t.open(place, flags, spec)
		if err != nil {
			return err
		}
		attr = t.keepOpen(in)
		return nil
	})
	return attr, err
}

func (t *tx) keepOpen(in *inode) fsproto.Attr {
	t.onCommit = append(t.onCommit, func() { t.v.opened[in.File] = openFile{t.v.opened[in.File].handles + 1, in.Links == 0, in.Created} })
	return in.Attr
}

func (t *tx) open(place Place, flags fsproto.OpenFlags, spec fsproto.NewFile) (*inode, error) {
	const createNew = fsproto.OpenCreate | fsproto.OpenExclusive
	spec.Mode = spec.Mode&fsproto.PermissionMask | fsproto.KindRegular
	place.Follow = place.Follow && flags&createNew != createNew
	if flags&fsproto.OpenUnnamed != 0 {
		return t.do(operation{kind: opCreateUnnamed, at: place, spec: spec})
	}
	at, err := t.resolve(&place)
	switch {
	case err != nil:
		return nil, err
	case at.File == nil && at.Slash && flags&fsproto.OpenCreate != 0:
		return nil, syscall.EISDIR
	case flags&createNew == createNew || at.File == nil && flags&fsproto.OpenCreate != 0:
		return t.do(operation{kind: opCreate, at: place, spec: spec})
	case at.File == nil:
		return nil, syscall.ENOENT
	case flags&fsproto.OpenChanges != 0:
		return t.regularFile(at.File.File)
	}
	return at.File, nil
}

func (t *tx) createUnnamed(directory *inode, spec fsproto.NewFile) (*inode, error) {
	if directory == nil {
		return nil, syscall.ENOENT
	}
	if !directory.isDirectory() {
		return nil, syscall.ENOTDIR
	}
	in, err := t.newFile(directory, spec)
	if err != nil {
		return nil, err
	}
	return in, t.setOrphaned(in, true)
}

// setOrphaned adds an open file to the orphan directory, or takes it out.
func (t *tx) setOrphaned(in *inode, orphaned bool) error {
	directory, err := t.inode(orphanDirectory)
	if err != nil {
		return err
	}
	t.onCommit = append(t.onCommit, func() {
		if open, isOpen := t.v.opened[in.File]; isOpen {
			t.v.opened[in.File] = openFile{open.handles, orphaned, open.created}
		}
	})
	update := func() error { return t.addEntry(directory, orphanName(in.File), in) }
	if !orphaned {
		update = func() error { return t.removeEntry(directory, orphanName(in.File)) }
	}
	// If the orphan directory is damaged, it is emptied. Losing track of some orphans is better than failing every
	// creation and removal.
	if err = update(); errors.Is(err, ipc.ErrIntegrity) {
		directory.entries, t.unrepeatable = 0, true
		if err = t.resize(directory, 0); err == nil {
			err = update()
		}
	}
	if errors.Is(err, syscall.ENOENT) {
		return nil
	}
	return err
}

// addHandles changes the number of a file's handles. The caller must hold the volume's lock.
func (v *Volume) addHandles(file fsproto.FileNumber, count int) openFile {
	open := v.opened[file]
	if open.handles += count; open.handles > 0 {
		v.opened[file] = open
	} else {
		delete(v.opened, file)
	}
	return open
}

// Retain opens an open file once more.
func (v *Volume) Retain(file fsproto.FileNumber) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.addHandles(file, 1)
}

// Release undoes one [Volume.OpenFile] or [Volume.Retain].
func (v *Volume) Release(file fsproto.FileNumber) {
	v.mu.Lock()
	open := v.addHandles(file, -1)
	v.mu.Unlock()
	if open.handles == 0 && open.orphaned {
		_ = v.reclaim(file) // if this fails, the first change after the next opening frees the file
	}
}

// reclaim frees an orphan that is no longer open.
func (v *Volume) reclaim(file fsproto.FileNumber) error {
	return v.perform(operation{kind: opReclaim, at: Place{Base: file}})
}

func (t *tx) reclaim(file fsproto.FileNumber) error {
	in, err := t.inode(file)
	if err != nil || in.Links > 0 || in.Mode == 0 || t.v.opened[file].handles > 0 { // a replay has skipped records, or it is no orphan of a crash
		return cmp.Or(err, error(syscall.EBUSY))
	}
	if err := t.setOrphaned(in, false); err != nil {
		return err
	}
	return t.free(in)
}

// reclaimOrphans frees the files that were open and nameless at a crash. What
// it cannot read, it leaves for a repair.
func (v *Volume) reclaimOrphans() {
	for position := uint64(0); position != fsproto.EndOfDirectory; {
		listing, err := v.ReadDir(Place{Base: orphanDirectory}, position)
		if err != nil {
			return
		}
		for _, entry := range listing.Entries {
			_ = v.reclaim(entry.File)
		}
		position = listing.Next
	}
}

func orphanName(file fsproto.FileNumber) string { return strconv.FormatUint(uint64(file), 16) }
