package workload

import (
	"cmp"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/client"
)

// Files is a directory of a volume or of the host.
type Files interface {
	OpenFile(name string, flag int) (File, error)
	Mkdir(name string, perm fs.FileMode) error
	Remove(name string) error
	Stat(name string) (fs.FileInfo, error)
	// Sync makes all changes durable.
	Sync() error
	// Map passes a whole file to use, which touches it in order or at random.
	Map(name string, random bool, use func(data []byte) error) error
}

// A File is an open file or directory.
type File interface {
	io.ReadWriteCloser
	io.ReaderAt
	io.WriterAt
	fs.ReadDirFile
	Sync() error
}

// A Volume is a directory capability.
type Volume struct{ *client.Dir }

// OpenFile implements [Files].
func (v Volume) OpenFile(name string, flag int) (File, error) {
	return v.Dir.OpenFile(name, flag, 0o644)
}

// Map implements [Files]. The provider finds out for itself how the file is touched.
func (v Volume) Map(name string, _ bool, use func([]byte) error) error {
	file, err := v.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	mapping, err := file.Map()
	if err != nil {
		return err
	}
	var wrong error
	err = mapping.Access(func(data []byte) { wrong = use(data) })
	return cmp.Or(err, wrong, mapping.Close())
}

// A Directory is one of the host, perhaps a mount.
type Directory string

func (d Directory) path(name string) string { return string(d) + string(filepath.Separator) + name }

// OpenFile implements [Files]. It is one system call, where package os would make several.
func (d Directory) OpenFile(name string, flag int) (File, error) {
	for {
		fd, err := unix.Open(d.path(name), flag|unix.O_CLOEXEC, 0o644)
		if err == nil {
			return &lazyFile{fd: fd, name: d.path(name)}, nil
		}
		if err != unix.EINTR {
			return nil, &fs.PathError{Op: "open", Path: d.path(name), Err: err}
		}
	}
}

// A lazyFile becomes an [os.File] when it is first used.
type lazyFile struct {
	fd   int
	name string
	file *os.File
}

func (f *lazyFile) open() *os.File {
	if f.file == nil {
		f.file = os.NewFile(uintptr(f.fd), f.name)
	}
	return f.file
}

func (f *lazyFile) Read(p []byte) (int, error)              { return f.open().Read(p) }
func (f *lazyFile) Write(p []byte) (int, error)             { return f.open().Write(p) }
func (f *lazyFile) ReadAt(p []byte, at int64) (int, error)  { return f.open().ReadAt(p, at) }
func (f *lazyFile) WriteAt(p []byte, at int64) (int, error) { return f.open().WriteAt(p, at) }
func (f *lazyFile) ReadDir(n int) ([]fs.DirEntry, error)    { return f.open().ReadDir(n) }
func (f *lazyFile) Stat() (fs.FileInfo, error)              { return f.open().Stat() }
func (f *lazyFile) Close() error                            { return f.open().Close() }

// Sync leaves out the times, as a database would.
func (f *lazyFile) Sync() error { return unix.Fdatasync(f.fd) }

// Mkdir implements [Files].
func (d Directory) Mkdir(name string, perm fs.FileMode) error { return os.Mkdir(d.path(name), perm) }

// Remove implements [Files].
func (d Directory) Remove(name string) error { return os.Remove(d.path(name)) }

// Stat implements [Files].
func (d Directory) Stat(name string) (fs.FileInfo, error) { return os.Stat(d.path(name)) }

// Sync implements [Files], for all of the file system. A FUSE mount needs unmounting instead.
func (d Directory) Sync() error {
	directory, err := os.Open(string(d))
	if err != nil {
		return err
	}
	defer directory.Close()
	return unix.Syncfs(int(directory.Fd()))
}

// Map implements [Files]. Without advice, most random touches would find their page read ahead.
func (d Directory) Map(name string, random bool, use func([]byte) error) (err error) {
	file, err := os.Open(d.path(name))
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	data, err := unix.Mmap(int(file.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if recover() != nil {
			err = &fs.PathError{Op: "page fault", Path: d.path(name), Err: unix.EIO}
		}
		err = cmp.Or(err, unix.Munmap(data))
	}()
	if random {
		err = unix.Madvise(data, unix.MADV_RANDOM)
	}
	return cmp.Or(err, use(data))
}

func (r *run) writeWhole(name string, flag int, data []byte) error {
	file, err := r.files.OpenFile(name, os.O_WRONLY|flag)
	if err != nil {
		return err
	}
	if len(data) > 0 {
		_, err = file.Write(data)
	}
	return cmp.Or(err, file.Close())
}
