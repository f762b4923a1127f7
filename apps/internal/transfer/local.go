package transfer

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A local is a name in an open directory of the host.
type local struct {
	dir  int
	name string
	path string // as the user would write it
}

func localAt(path string) local { return local{unix.AT_FDCWD, path, path} }

func (l local) child(dir *os.File, name string) local {
	return local{int(dir.Fd()), name, l.pathOf(name)}
}

func (l local) pathOf(child string) string { return filepath.Join(l.path, child) }

func (l local) stat() (stat unix.Stat_t, err error) {
	err = unix.Fstatat(l.dir, l.name, &stat, unix.AT_SYMLINK_NOFOLLOW)
	return stat, err
}

func (l local) openDescriptor(flags int, mode uint32) (int, error) {
	return unix.Openat(l.dir, l.name, flags|unix.O_CLOEXEC|unix.O_NOFOLLOW|unix.O_NOCTTY, mode)
}

func (l local) open(flags int, mode uint32) (*os.File, error) {
	fd, err := l.openDescriptor(flags, mode)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), l.path), nil
}

// shortPath is for the calls that take no directory.
func (l local) shortPath() string {
	if l.dir == unix.AT_FDCWD {
		return l.name
	}
	return fmt.Sprintf("/proc/self/fd/%d/%s", l.dir, l.name)
}

func (l local) readLink() (string, error) {
	target := make([]byte, fsproto.MaxPath+1)
	n, err := unix.Readlinkat(l.dir, l.name, target)
	return string(target[:max(n, 0)]), err
}

// mayHaveXattrs is much faster than finding the file again to list them.
func mayHaveXattrs(fd int) bool {
	n, err := unix.Flistxattr(fd, nil)
	return n > 0 || err != nil
}

// xattrs needs a buffer of at least 64 KiB, the most that Linux returns.
func (l local) xattrs(buffer []byte) (xattrs fsproto.Xattrs, err error) {
	n, err := unix.Llistxattr(l.shortPath(), buffer[:64<<10])
	if errors.Is(err, errors.ErrUnsupported) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	for name := range bytes.FieldsFuncSeq(bytes.Clone(buffer[:n]), func(r rune) bool { return r == 0 }) {
		if n, err = unix.Lgetxattr(l.shortPath(), string(name), buffer[:64<<10]); err != nil {
			return nil, fmt.Errorf("extended attribute %s: %w", name, err)
		}
		xattrs = append(xattrs, fsproto.Xattr{Name: string(name), Value: bytes.Clone(buffer[:n])})
	}
	return xattrs, nil
}

// extentsOf asks for holes only if the file takes less space than its size. The
// last run has no end, since files in /proc hold more than their size says.
func extentsOf(file *os.File, stat *unix.Stat_t) extents {
	return func(offset int64) (int64, bool, error) {
		if stat.Blocks*512 >= stat.Size {
			return math.MaxInt64, false, nil
		}
		data, err := file.Seek(offset, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			data, err = file.Seek(0, io.SeekEnd)
			return data, true, err
		}
		if err != nil || data > offset {
			return data, true, err
		}
		hole, err := file.Seek(offset, unix.SEEK_HOLE)
		return hole, false, err
	}
}

// readWhole needs a buffer that is larger than the file. Asking for more shows whether that
// is all, since a file in /proc holds more than its size says.
func readWhole(fd int, stat *unix.Stat_t, buffer []byte) (content []byte, isWhole bool) {
	n, _ := unix.Pread(fd, buffer, 0)
	return buffer[:max(n, 0)], int64(n) == stat.Size
}

func attrOf(stat *unix.Stat_t) fsproto.Attr {
	return fsproto.Attr{Mode: fsproto.Mode(stat.Mode), UID: stat.Uid, GID: stat.Gid, Accessed: timeOf(stat.Atim), Modified: timeOf(stat.Mtim)}
}

func kindOf(stat *unix.Stat_t) fsproto.Mode { return fsproto.Mode(stat.Mode).Kind() }

func timeOf(t unix.Timespec) fsproto.Time {
	return fsproto.Time{Seconds: t.Sec, Nanoseconds: uint32(t.Nsec)}
}

func timespecOf(t fsproto.Time) unix.Timespec {
	return unix.Timespec{Sec: t.Seconds, Nsec: int64(t.Nanoseconds)}
}
