package transfer

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A descriptor is an open file of the host. An [os.File] would make copying small files a tenth slower.
type descriptor int

func (fd descriptor) ReadAt(out []byte, offset int64) (done int, err error) {
	for done < len(out) {
		n, err := unix.Pread(int(fd), out[done:], offset+int64(done))
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return done, err
		case n == 0:
			return done, io.EOF
		default:
			done += n
		}
	}
	return done, nil
}

func (fd descriptor) WriteAt(data []byte, offset int64) (done int, err error) {
	for done < len(data) {
		n, err := unix.Pwrite(int(fd), data[done:], offset+int64(done))
		if ignoring(err, unix.EINTR) != nil {
			return done, err
		}
		done += max(n, 0)
	}
	return done, nil
}

func (fd descriptor) Truncate(size int64) error { return unix.Ftruncate(int(fd), size) }

func (fd descriptor) PunchHole(offset, length int64) error {
	return unix.Fallocate(int(fd), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
}

// flush reports a failed write that a file server tells of only when the file is closed.
func (fd descriptor) flush() error {
	other, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return err
	}
	return unix.Close(other)
}

func (fd descriptor) close() { _ = unix.Close(int(fd)) } // see flush

// A hostFile is a source or a basis on the host.
type hostFile struct {
	descriptor
	at         hostPlace
	described  info
	isWritable bool
	checksum   *uint32 // of a file that another program has open for writing
}

func (p hostPlace) open(as *info) (source, error) {
	fd, err := p.openDescriptor(unix.O_RDONLY, 0)
	if err != nil {
		return nil, err
	}
	f := &hostFile{descriptor: descriptor(fd), at: p, described: *as}
	// A write through a mapping, or within the clock's last tick, leaves the times alone. A small file is read in one call.
	if as.Size >= fsproto.WindowSize && f.isOpenForWriting() {
		f.checksum = new(f.sum())
	}
	return f, nil
}

// isOpenForWriting is false if Linux does not tell, as for another user's file.
func (f *hostFile) isOpenForWriting() bool { return errors.Is(f.tryLease(unix.F_RDLCK), unix.EAGAIN) }

// tryLease is EAGAIN while others have the file open or mapped: for F_RDLCK to write, and for F_WRLCK at all.
func (f *hostFile) tryLease(kind int) error {
	_, err := unix.FcntlInt(uintptr(f.descriptor), unix.F_SETLEASE, kind)
	if err == nil {
		_, _ = unix.FcntlInt(uintptr(f.descriptor), unix.F_SETLEASE, unix.F_UNLCK) // cannot fail for its holder
	}
	return err
}

type checksummer struct{ sum uint32 }

func (c *checksummer) WriteAt(data []byte, offset int64) (int, error) {
	c.sum = crc32.Update(c.sum^uint32(offset), crc32.MakeTable(crc32.Castagnoli), data)
	return len(data), nil
}

func (f *hostFile) sum() uint32 {
	var c checksummer
	_, _ = copyData(make([]byte, fsproto.WindowSize), &c, f, 0, math.MaxInt64, nil) // the copy meets a failure itself
	return c.sum
}

// Extent ends where the file did at first, however fast it grows, unless it claims to be empty as those in /proc do.
// It asks for holes only if the file takes less space than its size.
func (f *hostFile) Extent(offset int64) (int64, bool, error) {
	size := int64(f.described.Size)
	if size == 0 {
		return math.MaxInt64, false, nil
	}
	if f.described.isDense || offset >= size {
		return size, false, nil
	}
	data, err := unix.Seek(int(f.descriptor), offset, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		return size, true, nil
	}
	if err != nil || data-data%blockSize > offset {
		return min(data-data%blockSize, size), true, err
	}
	hole, err := unix.Seek(int(f.descriptor), data, unix.SEEK_HOLE)
	return min(hole+(blockSize-hole%blockSize)%blockSize, size), false, err
}

func (f *hostFile) hasChanged() (bool, error) {
	var stat unix.Stat_t
	if err := unix.Fstat(int(f.descriptor), &stat); err != nil {
		return false, err
	}
	now := f.at.describe(&stat)
	return !now.hasContentOf(&f.described) || f.checksum != nil && *f.checksum != f.sum(), nil
}

// mayHaveXattrs is much faster than finding the file again to list them.
func (f *hostFile) mayHaveXattrs() bool {
	n, err := unix.Flistxattr(int(f.descriptor), nil)
	return n > 0 || err != nil
}

// openBasis lets no new content into a file that others may read, or have been able to open.
func (p hostPlace) openBasis(as *info, wanted *metadata) (basis, error) {
	if wanted.isPrivileged() && !hasMetadata(p, as, wanted) {
		return nil, errors.ErrUnsupported
	}
	f := &hostFile{at: p, described: *as, isWritable: !wanted.isPrivileged() && as.Mode == wanted.Mode && as.UID == wanted.UID && (as.GID == wanted.GID || wanted.GID == anyGroup)}
	fd, err := p.openDescriptor(unix.O_RDONLY, 0)
	if f.descriptor = descriptor(fd); err != nil {
		return nil, err
	}
	if hasChanged, err := f.hasChanged(); hasChanged || err != nil {
		f.close()
		return nil, errTargetChanged
	}
	return f, nil
}

func (f *hostFile) canPatch() bool     { return f.isWritable }
func (*hostFile) asTempFile() tempFile { return nil }

// reopen comes only before a change, since opening a file for writing wakes the programs that watch it.
func (f *hostFile) reopen() (descriptor, error) {
	fd, err := unix.Open(f.procPath(), unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil { // it is read-only, or a program that runs
		return -1, errors.ErrUnsupported
	}
	return descriptor(fd), nil
}

// patch takes its space first, so that only a kill, a crash or a failing disk can leave half of it. The file's time then tells the next run.
func (f *hostFile) patch(size int64, runs []fsproto.Run, content []byte) error {
	if f.tryLease(unix.F_WRLCK) != nil { // a reader must not get the start of one version and the end of another
		return errors.ErrUnsupported
	}
	fd, err := f.reopen()
	if err != nil {
		return err
	}
	defer fd.close()
	for _, run := range runs {
		err := unix.Fallocate(int(fd), unix.FALLOC_FL_KEEP_SIZE, int64(run.Offset), int64(run.Length))
		if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) {
			return err
		}
	}
	for i := 0; i < len(runs) && err == nil; i++ {
		_, err = fd.WriteAt(content[:runs[i].Length], int64(runs[i].Offset))
		content = content[runs[i].Length:]
	}
	if err == nil {
		err = fd.Truncate(size)
	}
	return cmp.Or(err, fd.flush())
}

func (f *hostFile) PunchHole(offset, length int64) error {
	fd, err := f.reopen()
	if err != nil {
		return err
	}
	defer fd.close()
	return fd.PunchHole(offset, length)
}

func (fd descriptor) procPath() string { return fmt.Sprint("/proc/self/fd/", int(fd)) }
