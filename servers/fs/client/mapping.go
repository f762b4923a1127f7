package client

import (
	"os"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/rm"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A FaultError is a touch of a mapping that could not be served. It names the
// file, and wraps the cause, such as [ErrIntegrity] or [ErrGone].
type FaultError = rm.FaultError

// A Mapping is a file in memory. Pages are fetched and verified as they are
// touched, so it may be far larger than memory. All mappings, reads and writes of
// a file see each other's changes at once. A Mapping outlives its [File].
//
// The kernel cannot fetch pages: a system call that is given mapped memory may
// fail with EFAULT. Copy the bytes first.
type Mapping struct {
	region *rm.Region
	name   string
}

// Map maps the whole file at its present size, writable if the file is. It fails with
// ENODEV in a system that has no dataspace provider, such as the linked placement.
func (f *File) Map() (*Mapping, error) { return f.MapRange(0, 0) }

// MapRange maps length bytes from offset on, or all up to the end if length is 0.
// Pages past the end of the file fail until the file has grown.
func (f *File) MapRange(offset, length int64) (*Mapping, error) {
	if f.flag&os.O_WRONLY != 0 {
		return nil, pathError("map", f.name, syscall.EACCES)
	}
	options := rm.Options{Name: f.name, Offset: offset, Length: length, Writable: f.flag&os.O_RDWR != 0}
	var dataspace ipc.FD
	if err := f.call("map", fsproto.OpMap, &fsproto.MapRequest{Handle: f.handle, Writable: options.Writable}, &dataspace); err != nil {
		return nil, err
	}
	mapper, err := f.mapper()
	if err != nil {
		dataspace.Close()
		return nil, pathError("map", f.name, err)
	}
	region, err := mapper.Attach(dataspace, options)
	if err != nil {
		return nil, pathError("map", f.name, err)
	}
	return &Mapping{region, f.name}, nil
}

// Access calls touch with the mapped bytes, and returns a [*FaultError] if touch
// meets a page that cannot be served, in this or any other mapping. It guards the
// calling goroutine only.
func (m *Mapping) Access(touch func(data []byte)) error {
	return rm.Guard(func() { touch(m.region.Bytes()) })
}

// Bytes returns the mapped bytes. Outside [Mapping.Access], touching a page that
// cannot be served ends the program.
func (m *Mapping) Bytes() []byte { return m.region.Bytes() }

// Sync makes what was written to the mapping durable.
func (m *Mapping) Sync() error { return pathError("sync", m.name, m.region.Sync()) }

// Close writes back what was written and unmaps the file, whose bytes must not be touched again.
func (m *Mapping) Close() error { return pathError("unmap", m.name, m.region.Detach()) }
