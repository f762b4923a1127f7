package transfer

import (
	"errors"
	"os"
	"path"
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A volumeFile is a source, a basis or a temporary file in a volume.
type volumeFile struct {
	*client.File
	at         volumePlace
	described  info
	isWritable bool
	end        int64 // of what was written to a new temporary file, or -1
}

func (p volumePlace) openFile(flags int, as *info) (*volumeFile, error) {
	opened, err := p.dir.OpenFile(p.name, flags, 0)
	return &volumeFile{File: opened, at: p, described: *as, isWritable: flags&os.O_RDWR != 0, end: -1}, err
}

func (p volumePlace) open(as *info) (source, error) { return p.openFile(syscall.O_NOFOLLOW, as) }

func (p volumePlace) openFollowing() (*volumeFile, error) {
	f, err := p.openFile(os.O_RDONLY, &info{})
	if err != nil {
		return nil, err
	}
	if f.described, err = p.describe(f.Stat()); err != nil {
		f.close()
	}
	return f, err
}

func (p volumePlace) openBasis(as *info, _ *metadata) (basis, error) {
	if !p.isReadOnly {
		if f, err := p.openFile(os.O_RDWR|syscall.O_NOFOLLOW, as); err == nil {
			return f, nil
		}
	}
	return p.openFile(syscall.O_NOFOLLOW, as)
}

func (p volumePlace) newTempFile(m *metadata) (tempFile, error) {
	opened, err := p.dir.OpenFile(p.directoryName(), os.O_RDWR|client.Unnamed|creationFlags(m), 0o644)
	if err != nil {
		return nil, err
	}
	return &volumeFile{File: opened, at: p}, nil
}

// Extent ends where the file did at first, however fast it grows.
func (f *volumeFile) Extent(offset int64) (int64, bool, error) {
	size := int64(f.described.Size)
	if f.described.isDense || offset >= size {
		return size, false, nil
	}
	end, isHole, err := f.File.Extent(offset)
	return min(end, size), isHole, err
}

func (f *volumeFile) hasChanged() (bool, error) {
	now, err := f.at.describe(f.Stat())
	return err == nil && !now.hasContentOf(&f.described), err
}

func (f *volumeFile) mayHaveXattrs() bool { return f.described.HasXattrs }
func (f *volumeFile) canPatch() bool      { return f.isWritable || f.at.isReadOnly }

func (f *volumeFile) patch(size int64, runs []fsproto.Run, content []byte) error {
	patch := fsproto.Patch{Changed: f.described.Changed, Size: uint64(size), Runs: runs}
	err := f.Patch(patch, content)
	if errors.Is(err, syscall.EBUSY) && f.at.release != nil {
		f.at.release(f.described.File)
		err = f.Patch(patch, content)
	}
	// Damage may lie past the new end, which was not compared.
	if ignoring(err, client.ErrIntegrity, syscall.EAGAIN, syscall.EBUSY) == nil && err != nil {
		return errors.ErrUnsupported
	}
	return err
}

// isUnused asks by a patch that changes nothing but the times.
func (f *volumeFile) isUnused() bool {
	now, err := f.at.describe(f.Stat())
	f.described.Changed = now.Changed
	return err == nil && f.patch(int64(now.Size), nil, nil) == nil
}

func (f *volumeFile) asTempFile() tempFile {
	if f.at.isShare { // it has neither snapshots nor backups
		return nil
	}
	return f
}

func (f *volumeFile) WriteAt(data []byte, offset int64) (int, error) {
	if f.end >= 0 {
		f.end = max(f.end, offset+int64(len(data)))
	}
	return f.File.WriteAt(data, offset)
}

func (f *volumeFile) Truncate(size int64) error {
	if size == f.end {
		return nil
	}
	return f.File.Truncate(size)
}

func (f *volumeFile) publish(m *metadata) error {
	err := f.SetAttr(allFields, m.Attr)
	if err == nil {
		err = f.Publish(f.at.dir, f.at.name)
	}
	if base := path.Base(f.at.name); errors.Is(err, syscall.EINVAL) && (base == "/" || base == "." || base == "..") {
		return syscall.EISDIR
	}
	switch {
	case err != nil:
		return err
	case f.described.HasXattrs:
		return f.at.setMetadata(m)
	}
	return f.at.addXattrs(m.xattrs, nil)
}

func (f *volumeFile) close() { _ = f.Close() } // it fails only if the fs server is gone, and then so does saving

// CopyRange fills part of a file that is a hole from the same part of another, and leaves that one's holes.
func CopyRange(to, from *client.File, start, end int64) error {
	_, err := copyData(make([]byte, fsproto.WindowSize), to, from, start, end, nil)
	return err
}
