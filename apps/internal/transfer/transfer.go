// Package transfer copies trees between the host and a volume, as cp -aT does:
// with modes, owners, times, links, holes and extended attributes.
//
// A regular file appears whole or not at all. Both sides are walked through open
// directories, so no link on either can lead the copy elsewhere.
package transfer

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// An Observer follows a copy.
type Observer struct {
	Progress func(bytes int64)
	// Skipped is told of each file that fails while the copy goes on.
	Skipped func(error)
}

// Totals counts what was copied.
type Totals struct {
	Files int64 `json:"files"`
	Bytes int64 `json:"bytes"`
}

// MaxIOErrors in a row mean that a whole disk or store has failed, not one file.
const MaxIOErrors = 16

type copier struct {
	Observer
	Totals
	buffer   []byte
	ioErrors int // in a row
}

func newCopier(observer Observer) copier {
	return copier{Observer: observer, buffer: make([]byte, fsproto.WindowSize)}
}

// settle returns only the failures after which every other file would fail too.
func (c *copier) settle(name string, err error) error {
	if err == nil {
		c.Files, c.ioErrors = c.Files+1, 0
		return nil
	}
	if failed, named := errors.AsType[*failure](err); named {
		return failed
	}
	err = &failure{name, Cause(err)}
	for _, fatal := range []error{client.ErrGone, syscall.ENOSPC, syscall.EDQUOT, syscall.EROFS} {
		if errors.Is(err, fatal) {
			return err
		}
	}
	if errors.Is(err, syscall.EIO) {
		if c.ioErrors++; c.ioErrors == MaxIOErrors {
			return err
		}
	}
	c.Skipped(err)
	return nil
}

type failure struct {
	name string
	err  error
}

func (f *failure) Error() string { return fmt.Sprintf("%s: %v", f.name, f.err) }
func (f *failure) Unwrap() error { return f.err }

// Cause strips from err a path that is only relative to some open directory.
func Cause(err error) error {
	if withPath, ok := errors.AsType[*fs.PathError](err); ok {
		return withPath.Err
	}
	return err
}

// An extents function returns where the run of data or the hole at offset ends.
type extents func(offset int64) (end int64, hole bool, err error)

// sparse copies the data of a file and returns its size.
func (c *copier) sparse(to io.WriterAt, from io.ReaderAt, next extents) (size int64, err error) {
	for offset := int64(0); ; {
		end, hole, err := next(offset)
		if err != nil || end <= offset {
			return offset, err
		}
		if hole {
			c.Progress(end - offset)
			offset = end
			continue
		}
		n, err := c.stream(io.NewOffsetWriter(to, offset), io.NewSectionReader(from, offset, end-offset))
		if offset += n; err != nil || offset < end {
			return offset, err
		}
	}
}

func (c *copier) stream(to io.Writer, from io.Reader) (total int64, err error) {
	for {
		n, readErr := fill(from, c.buffer)
		if n > 0 {
			if _, err := to.Write(c.buffer[:n]); err != nil {
				return total, err
			}
			total, c.Bytes = total+int64(n), c.Bytes+int64(n)
			c.Progress(int64(n))
		}
		if errors.Is(readErr, io.EOF) {
			return total, nil
		}
		if readErr != nil {
			return total, readErr
		}
	}
}

// fill is [io.ReadFull] that passes on the reader's own end of file.
func fill(from io.Reader, buffer []byte) (n int, err error) {
	for n < len(buffer) && err == nil {
		var more int
		more, err = from.Read(buffer[n:])
		n += more
	}
	return n, err
}

// draftName returns a name beside name, under which its replacement is finished
// so that a failure loses nothing.
func draftName(name string) string {
	directory, _ := path.Split(name)
	return directory + ".tfs-" + rand.Text()
}

// An entry is a name in an open directory of the volume.
type entry struct {
	dir  *client.Dir
	name string
	path string // from the top of the volume
}

func (e entry) child(dir *client.Dir, name string) entry {
	return entry{dir, name, path.Join(e.path, name)}
}
