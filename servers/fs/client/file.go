package client

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A File is an open file or directory, shaped like [os.File]. It is safe for
// concurrent use. A write of up to [fsproto.WindowSize] bytes is atomic.
type File struct {
	*connection
	parent     *Dir
	handle     fsproto.Handle
	name       string
	flag       int
	sizeAtOpen uint64
	closed     atomic.Bool

	position sync.Mutex // guards the fields below
	offset   int64
	lister   lister
}

// Name returns the name with which the file was opened.
func (f *File) Name() string { return f.name }

func (f *File) call(what string, op ipc.Op, request, reply ipc.Message) error {
	if f.closed.Load() {
		return pathError(what, f.name, fs.ErrClosed)
	}
	return pathError(what, f.name, f.server.Call(op, request, reply))
}

// Close closes the file. It does not wait for the file to be durable; see [File.Sync].
func (f *File) Close() error {
	if f.closed.Swap(true) {
		return pathError("close", f.name, fs.ErrClosed)
	}
	return pathError("close", f.name, f.server.Call(fsproto.OpClose, &f.handle, nil))
}

// Stat describes the file.
func (f *File) Stat() (fs.FileInfo, error) {
	if f.closed.Load() {
		return nil, pathError("stat", f.name, fs.ErrClosed)
	}
	return f.stat(f.name, fsproto.Place{Handle: f.handle})
}

// SetAttr copies the selected fields of attr to the file, which must be open for writing.
func (f *File) SetAttr(fields fsproto.Fields, attr fsproto.Attr) error {
	request := fsproto.SetAttrRequest{Place: fsproto.Place{Handle: f.handle}, Fields: fields, Attr: attr}
	return f.call("setattr", fsproto.OpSetAttr, &request, &fsproto.Attr{})
}

// Publish atomically gives the file a name in d, in place of any file of that
// name. The file must have been opened for writing, through d's capability.
func (f *File) Publish(d *Dir, name string) error {
	if d.connection != f.connection {
		return pathError("link", name, syscall.EXDEV)
	}
	request := fsproto.MoveRequest{From: fsproto.Place{Handle: f.handle}, To: d.place(name, noFollow), OnConflict: fsproto.Replace}
	return pathError("link", name, errors.Unwrap(f.call("link", fsproto.OpLink, &request, nil)))
}

// Truncate sets the file's size. What it grows by is a hole, which takes no space.
func (f *File) Truncate(size int64) error {
	if size < 0 {
		return pathError("truncate", f.name, syscall.EINVAL)
	}
	return f.call("truncate", fsproto.OpTruncate, &fsproto.Range{Handle: f.handle, Offset: uint64(size)}, nil)
}

// Sync is [Dir.Sync].
func (f *File) Sync() error { return f.call("sync", fsproto.OpSync, nil, nil) }

// PunchHole makes a range read as zeros, and frees the whole blocks in it. The size stays.
func (f *File) PunchHole(offset, length int64) error {
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if offset < 0 || length < 0 || f.flag&os.O_APPEND != 0 {
		return pathError("punch", f.name, syscall.EINVAL)
	}
	return fsproto.Punch(uint64(offset), uint64(length), uint64(info.Size()),
		func(offset uint64, zeros []byte) error {
			_, err := f.WriteAt(zeros, int64(offset))
			return err
		},
		func(offset, length uint64) (progress fsproto.Progress, err error) {
			err = f.call("punch", fsproto.OpPunch, &fsproto.Range{Handle: f.handle, Offset: offset, Length: length}, &progress)
			return progress, err
		})
}

// Excise gives up the damaged blocks at offset, which become a hole, and returns
// their range. It needs a volume that was opened for repair, and the right to manage it.
func (f *File) Excise(offset int64) (start, end int64, err error) {
	var lost fsproto.Range
	err = f.call("excise", fsproto.OpExcise, &fsproto.Range{Handle: f.handle, Offset: uint64(offset)}, &lost)
	return int64(lost.Offset), int64(lost.Offset + lost.Length), err
}

// transfer moves at most a window's worth between data and the file.
func (f *File) transfer(op ipc.Op, data []byte, offset int64) (n int, progress fsproto.Progress, err error) {
	what := "read"
	if op == fsproto.OpWrite {
		what = "write"
	}
	if offset < 0 {
		return 0, progress, pathError(what, f.name, syscall.EINVAL)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.openWindow(); err != nil {
		return 0, progress, pathError(what, f.name, err)
	}
	if n = min(len(data), len(f.window)); op == fsproto.OpWrite {
		copy(f.window, data)
	}
	if err := f.call(what, op, &fsproto.Range{Handle: f.handle, Offset: uint64(offset), Length: uint64(n)}, &progress); err != nil {
		return 0, progress, err
	}
	if op == fsproto.OpRead {
		n = copy(data, f.window[:min(progress.Offset-uint64(offset), uint64(n))])
	}
	return n, progress, nil
}

// readAt also reports whether it has reached the end of the file.
func (f *File) readAt(data []byte, offset int64) (done int, atEnd bool, err error) {
	if f.flag&os.O_WRONLY != 0 {
		return 0, false, pathError("read", f.name, syscall.EBADF)
	}
	for done < len(data) && !atEnd && err == nil {
		var n int
		var progress fsproto.Progress
		n, progress, err = f.transfer(fsproto.OpRead, data[done:], offset+int64(done))
		done, atEnd = done+n, progress.AtEnd
	}
	return done, atEnd, err
}

// ReadAt implements [io.ReaderAt]. With [ErrIntegrity] it returns the good bytes before the damage.
func (f *File) ReadAt(data []byte, offset int64) (int, error) {
	n, _, err := f.readAt(data, offset)
	if err == nil && n < len(data) {
		err = io.EOF
	}
	return n, err
}

// Read implements [io.Reader].
func (f *File) Read(data []byte) (int, error) {
	f.position.Lock()
	defer f.position.Unlock()
	n, err := f.ReadAt(data, f.offset)
	if f.offset += int64(n); n > 0 {
		return n, nil
	}
	return 0, err
}

var copyBuffers = sync.Pool{New: func() any { return new([fsproto.WindowSize]byte) }}

// WriteTo implements [io.WriterTo], so that [io.Copy] moves a window's worth at a time.
func (f *File) WriteTo(w io.Writer) (total int64, err error) {
	buffer := copyBuffers.Get().(*[fsproto.WindowSize]byte)
	defer copyBuffers.Put(buffer)
	f.position.Lock()
	defer f.position.Unlock()
	for {
		n, atEnd, failed := f.readAt(buffer[:], f.offset)
		if n > 0 {
			n, err = w.Write(buffer[:n])
		}
		f.offset, total = f.offset+int64(n), total+int64(n)
		if err == nil {
			err = failed
		}
		if err != nil || atEnd {
			return total, err
		}
	}
}

// writeAt returns the offset after what it wrote, which the server chooses when appending.
func (f *File) writeAt(data []byte, offset int64) (done int, end int64, err error) {
	for end = offset; done < len(data); {
		n, progress, err := f.transfer(fsproto.OpWrite, data[done:], end)
		if err != nil {
			return done, end, err
		}
		done, end = done+n, int64(progress.Offset)
	}
	if f.flag&syscall.O_DSYNC != 0 { // O_SYNC includes it
		err = f.Sync()
	}
	return done, end, err
}

// WriteAt implements [io.WriterAt]. It fails on a file that was opened for appending.
func (f *File) WriteAt(data []byte, offset int64) (int, error) {
	if f.flag&os.O_APPEND != 0 {
		return 0, pathError("write", f.name, syscall.EINVAL)
	}
	n, _, err := f.writeAt(data, offset)
	return n, err
}

// Write implements [io.Writer].
func (f *File) Write(data []byte) (n int, err error) {
	f.position.Lock()
	defer f.position.Unlock()
	n, f.offset, err = f.writeAt(data, f.offset)
	return n, err
}

// Seek implements [io.Seeker]. It also restarts [File.ReadDir].
func (f *File) Seek(offset int64, whence int) (int64, error) {
	f.position.Lock()
	defer f.position.Unlock()
	switch whence {
	case io.SeekStart:
	case io.SeekCurrent:
		offset += f.offset
	case io.SeekEnd:
		info, err := f.Stat()
		if err != nil {
			return 0, err
		}
		offset += info.Size()
	default:
		offset = -1
	}
	if offset < 0 {
		return 0, pathError("seek", f.name, syscall.EINVAL)
	}
	f.offset, f.lister = offset, lister{}
	return offset, nil
}

// Extent returns where the run of data or the hole at offset ends. It may report
// a long one in parts. At the end of the file it returns offset.
func (f *File) Extent(offset int64) (end int64, hole bool, err error) {
	var extent fsproto.Extent
	err = f.call("seek", fsproto.OpExtent, &fsproto.Range{Handle: f.handle, Offset: uint64(offset)}, &extent)
	return int64(extent.End), extent.Hole, err
}
