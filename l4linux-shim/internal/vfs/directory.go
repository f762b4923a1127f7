package vfs

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A Directory is an [FS] on a host directory, given by its descriptor. Whoever
// else can write there may plant links and special files; none is followed or read.
type Directory int

// retry repeats an interrupted call. Network and FUSE stores do get interrupted.
func retry(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func (d Directory) open(name string, flags int) (fd int, err error) {
	how := unix.OpenHow{
		Flags:   uint64(flags | unix.O_CLOEXEC | unix.O_NONBLOCK | unix.O_NOCTTY),
		Resolve: unix.RESOLVE_BENEATH | unix.RESOLVE_NO_SYMLINKS,
	}
	if flags&unix.O_CREAT != 0 {
		how.Mode = 0o666
	}
	// Samba or an NFS server may hold a lease on the file. Each attempt asks the holder to release it, and Linux breaks the lease
	// after 45 s.
	const leaseTimeout, pause = time.Minute, 20 * time.Millisecond
	for waited := time.Duration(0); ; time.Sleep(pause) {
		err = retry(func() error {
			fd, err = unix.Openat2(int(d), name, &how)
			return err
		})
		if waited += pause; !errors.Is(err, unix.EAGAIN) || waited > leaseTimeout {
			break
		}
	}
	if slices.Contains([]error{unix.ELOOP, unix.ENOTDIR, unix.EISDIR, unix.ENXIO}, err) {
		err = unix.ENOENT
	}
	return fd, err
}

// inParent calls change with the directory that holds name.
func (d Directory) inParent(name string, change func(parent int, base string) error) error {
	parent, err := d.open(path.Dir(name), unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer unix.Close(parent)
	return retry(func() error { return change(parent, path.Base(name)) })
}

// Open implements [FS].
func (d Directory) Open(name string, access Access) (File, error) {
	fd, err := d.open(name, [...]int{ReadOnly: unix.O_RDONLY, Create: unix.O_RDWR | unix.O_CREAT, CreateNew: unix.O_WRONLY | unix.O_CREAT | unix.O_EXCL}[access])
	if err != nil {
		return nil, err
	}
	// FUSE would answer from its cache, with a size from before another machine's last commit.
	var stat unix.Statx_t
	err = retry(func() error {
		return unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_TYPE|unix.STATX_NLINK|unix.STATX_SIZE, &stat)
	})
	if err == nil && stat.Mode&unix.S_IFMT != unix.S_IFREG {
		err = unix.ENOENT
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return file{fd, stat.Nlink > 0}, nil
}

// OpenForPeer returns a read-only descriptor of a regular file.
func (d Directory) OpenForPeer(name string) (ipc.FD, error) {
	opened, err := d.Open(name, ReadOnly)
	if err != nil {
		return -1, err
	}
	return ipc.FD(opened.(file).fd), nil
}

// Mkdir implements [FS].
func (d Directory) Mkdir(name string) error {
	return d.inParent(name, func(parent int, base string) error { return unix.Mkdirat(parent, base, 0o777) })
}

// Remove implements [FS].
func (d Directory) Remove(name string) error {
	return d.inParent(name, func(parent int, base string) error { return unix.Unlinkat(parent, base, 0) })
}

// RemoveDir implements [FS].
func (d Directory) RemoveDir(name string) error {
	return d.inParent(name, func(parent int, base string) error { return unix.Unlinkat(parent, base, unix.AT_REMOVEDIR) })
}

// Rename implements [FS], for names in one directory.
func (d Directory) Rename(from, to string) error {
	return d.inParent(from, func(parent int, base string) error { return unix.Renameat(parent, base, parent, path.Base(to)) })
}

// List implements [FS].
func (d Directory) List(directory string) ([]string, error) {
	fd, err := d.open(directory, unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	listing := os.NewFile(uintptr(fd), directory)
	defer listing.Close()
	return listing.Readdirnames(0)
}

// SyncDir implements [FS].
func (d Directory) SyncDir(directory string) error {
	fd, err := d.open(directory, unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return synced(retry(func() error { return unix.Fsync(fd) }))
}

// synced ignores EINVAL, with which a file system says that it has nothing to sync.
func synced(err error) error {
	if errors.Is(err, unix.EINVAL) {
		return nil
	}
	return err
}

// Kind implements [FS].
func (d Directory) Kind() Kind {
	var stat unix.Statfs_t
	err := retry(func() error { return unix.Fstatfs(int(d), &stat) })
	switch uint32(stat.Type) {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, unix.TMPFS_MAGIC:
		return Local
	}
	if err != nil || stat.Type == unix.FUSE_SUPER_MAGIC { // FUSE is the kind that promises least
		return FUSE
	}
	return Other
}

// Space implements [FS].
func (d Directory) Space() (total, free uint64, err error) {
	var stat unix.Statfs_t
	err = retry(func() error { return unix.Fstatfs(int(d), &stat) })
	return stat.Blocks * uint64(stat.Frsize), stat.Bavail * uint64(stat.Frsize), err
}

// DiskOf describes the host's file system that holds files. For any other [FS] the result is empty.
func DiskOf(files FS) *blockproto.Disk {
	var stat unix.Statfs_t
	if d, isReal := files.(Directory); !isReal || retry(func() error { return unix.Fstatfs(int(d), &stat) }) != nil {
		return &blockproto.Disk{}
	}
	inBlocks := func(units uint64) uint64 { return units * uint64(stat.Frsize) / blockproto.BlockSize }
	return &blockproto.Disk{Total: inBlocks(stat.Blocks), Free: inBlocks(stat.Bfree), Available: inBlocks(stat.Bavail)}
}

// TryLock implements [FS]. A store without locks is no error: the lock beside the anchor keeps one user's commands apart, and
// this lock only keeps other users out as well.
func (d Directory) TryLock(exclusive bool) error {
	how := unix.LOCK_SH
	if exclusive {
		how = unix.LOCK_EX
	}
	if err := unix.Flock(int(d), how|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return err
	}
	return nil
}

type file struct {
	fd          int
	countsLinks bool // not every FUSE file system does
}

// transfer repeats a pread or pwrite until all has moved.
func (f file) transfer(move func(int, []byte, int64) (int, error), data []byte, offset int64, noProgress error) (done int, err error) {
	for done < len(data) {
		n, err := move(f.fd, data[done:], offset+int64(done))
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return done, err
		case n == 0:
			return done, noProgress
		default:
			done += n
		}
	}
	return done, nil
}

func (f file) ReadAt(data []byte, offset int64) (int, error) {
	return f.transfer(unix.Pread, data, offset, io.EOF)
}

func (f file) WriteAt(data []byte, offset int64) (int, error) {
	return f.transfer(unix.Pwrite, data, offset, io.ErrShortWrite)
}

func (f file) Size() (int64, error) { return unix.Seek(f.fd, 0, io.SeekEnd) }

func (f file) Truncate(size int64) error {
	return retry(func() error { return unix.Ftruncate(f.fd, size) })
}

func (f file) DataAfter(offset int64) (start, end int64, err error) {
	if start, err = unix.Seek(f.fd, offset, unix.SEEK_DATA); err == nil {
		end, err = unix.Seek(f.fd, start, unix.SEEK_HOLE)
	}
	if err != nil && !errors.Is(err, unix.ENXIO) { // not every file system can tell
		start = offset
		end, err = f.Size()
	}
	if errors.Is(err, unix.ENXIO) || err == nil && end <= start {
		err = io.EOF
	}
	return start, end, err
}

func (f file) Reserve(length int64) {
	var stat unix.Stat_t
	if unix.Fstat(f.fd, &stat) == nil && (stat.Blocks*512 < length || stat.Blocks*512 >= 2*length) {
		_ = f.Truncate(0)
		_ = unix.Fallocate(f.fd, unix.FALLOC_FL_KEEP_SIZE, 0, length)
	}
}

func (f file) DropCache(offset int64) { _ = unix.Fadvise(f.fd, offset, 0, unix.FADV_DONTNEED) }

func (f file) WriteBehind(offset, length int64) {
	_ = unix.SyncFileRange(f.fd, offset, length, unix.SYNC_FILE_RANGE_WRITE) // Sync reports failures
}

var errRemoved = fmt.Errorf("an open file of the store was removed or replaced: %w", unix.ENOENT)

// Sync fails for a file that has been unlinked, since nobody could ever read what was written.
func (f file) Sync() error {
	if err := synced(retry(func() error { return unix.Fdatasync(f.fd) })); err != nil {
		return err
	}
	var stat unix.Stat_t
	if f.countsLinks && unix.Fstat(f.fd, &stat) == nil && stat.Nlink == 0 {
		return errRemoved
	}
	return nil
}

func (f file) Close() error { return unix.Close(f.fd) }
