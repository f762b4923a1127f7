package objects

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/internal/silence"
)

const (
	// defaultTimeout leaves the task time to retry.
	defaultTimeout = 10 * time.Minute
	// maxListed bounds what the task can make a client hold.
	maxListed = 4 << 20
	readers   = 4
)

// A Store is safe for concurrent use.
type Store struct {
	server server
	idle   ipc.Lanes[*channel]
	spare  atomic.Pointer[channel] // for the next draft, since a new window costs more than a small object
	moved  atomic.Uint64
}

type channel struct {
	server *ipc.Cap // nil until it is attached
	run    int      // which run of the task the channel is attached to
	rights ipc.Rights
	window ipc.Window
	memory ipc.FD
}

// Connect takes over a capability.
func Connect(root *ipc.Cap) (*Store, error) {
	s := &Store{}
	s.server.root.Store(root)
	s.server.watch = silence.Watch{Timeout: defaultTimeout, Monitor: s.server.root.Load, Activity: OpActivity}
	for range readers {
		c, err := newChannel(ipc.Read)
		if err == nil {
			err = s.server.connect(c)
		}
		if err != nil {
			return nil, err
		}
		s.idle.Put(c)
	}
	return s, nil
}

// LimitSilence sets how long the storage may do nothing during a call. A sync may be silent four times as long. The
// store calls onStall when a call has become slow, and again when the stall is over. LimitSilence must not overlap any
// other call. Without it, a call may take ten minutes.
func (s *Store) LimitSilence(timeout time.Duration, onStall func(began bool)) {
	s.server.watch.Timeout, s.server.watch.OnStall = timeout, onStall
}

func newChannel(rights ipc.Rights) (*channel, error) {
	window, memory, err := ipc.NewWindow(WindowSize)
	return &channel{rights: rights, window: window, memory: memory}, err
}

func (c *channel) attach(s *server) error {
	derived, err := s.root.Load().DeriveWithin(s.watch.Timeout, c.rights, "")
	if err != nil {
		return err
	}
	memory, err := c.memory.Dup()
	if err == nil {
		err = derived.CallWithin(s.watch.Timeout, OpAttach, &memory, nil)
	}
	if err != nil {
		derived.Close()
		return err
	}
	if c.server != nil {
		c.server.Close()
	}
	c.server, c.run = derived, s.run
	return nil
}

func (c *channel) close() {
	if c.server != nil {
		c.server.Close()
	}
	c.window.Close()
	c.memory.Close()
}

// sanitize quotes the untrusted task's words, and drops any error code that would be a verdict on the data.
func sanitize(err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, ipc.ErrTimeout) {
		return fmt.Errorf("%w: the storage did not answer in time", syscall.EIO)
	}
	errno := syscall.Errno(ipc.CodeOf(err))
	if !slices.Contains([]syscall.Errno{syscall.ENOENT, syscall.ENOSPC, syscall.EDQUOT, syscall.EROFS, syscall.EBUSY}, errno) {
		return fmt.Errorf("%w: the storage reports %s", syscall.EIO, ipc.Quote(err))
	}
	return fmt.Errorf("storage: %w", errno)
}

// List returns the objects right inside a directory, which has none if it is missing.
func (s *Store) List(directory string) (all []Object, err error) {
	c := s.idle.Take()
	defer s.idle.Put(c)
	request := ListRequest{Directory: directory}
	for page := (Page{More: true}); page.More; request.After = all[len(all)-1].Name {
		if err := s.server.call(c, OpList, &request, &page); err != nil || len(page.Objects) == 0 {
			return all, err
		}
		if all = append(all, page.Objects...); len(all) > maxListed {
			return nil, sanitize(syscall.E2BIG)
		}
	}
	return all, nil
}

// read returns the object's size.
func (s *Store) read(request ReadRequest, out []byte) (n int, size Size, err error) {
	c := s.idle.Take()
	defer s.idle.Put(c)
	defer func() { s.moved.Add(uint64(n)) }()
	for more := true; more; more = n < len(out) && request.Offset < int64(size) {
		request.Length = int64(min(len(out)-n, WindowSize))
		if err := s.server.call(c, OpRead, &request, &size); err != nil {
			return n, 0, err
		}
		got := copy(out[n:], c.window[:max(min(request.Length, int64(size)-request.Offset), 0)])
		n, request.Offset = n+got, request.Offset+int64(got)
	}
	return n, size, nil
}

// ReadSmall returns the present content of an object, or as much as a window holds.
func (s *Store) ReadSmall(name string) ([]byte, error) {
	c := s.idle.Take()
	defer s.idle.Put(c)
	var size Size
	err := s.server.call(c, OpRead, &ReadRequest{Name: name, Length: WindowSize}, &size)
	content := bytes.Clone(c.window[:max(min(size, WindowSize), 0)])
	s.moved.Add(uint64(len(content)))
	return content, err
}

type reader struct {
	store *Store
	name  string
}

func (r reader) ReadAt(out []byte, offset int64) (int, error) {
	return r.store.ReadAt(r.name, out, offset)
}

// Moved counts the bytes of objects that were read or written.
func (s *Store) Moved() uint64 { return s.moved.Load() }

// ReadAt is [io.ReaderAt] for an object that only this store replaces.
func (s *Store) ReadAt(name string, out []byte, offset int64) (int, error) {
	n, _, err := s.read(ReadRequest{Name: name, Offset: offset, MayCache: true}, out)
	if err == nil && n < len(out) {
		err = io.EOF
	}
	return n, err
}

// Open reads an object that only this store replaces.
func (s *Store) Open(name string) (*io.SectionReader, error) {
	_, size, err := s.read(ReadRequest{Name: name, MayCache: true}, nil)
	return io.NewSectionReader(reader{s, name}, 0, max(int64(size), 0)), err
}

// A Draft is an object that is being written and is not yet visible.
type Draft interface {
	io.Writer
	// Commit is atomic and durable.
	Commit() error
	// Close gives the object up, unless it was committed.
	Close()
}

type draft struct {
	*channel
	store       *Store
	isCommitted bool
}

// takeWriter returns a channel that may write. Give the channel back with [Store.putWriter].
func (s *Store) takeWriter() (*channel, error) {
	if c := s.spare.Swap(nil); c != nil {
		return c, nil
	}
	return newChannel(ipc.ReadWrite)
}

func (s *Store) putWriter(c *channel) {
	if !s.spare.CompareAndSwap(nil, c) {
		c.close()
	}
}

// Create begins an object, which replaces any of that name once it is committed.
func (s *Store) Create(name string) (Draft, error) {
	c, err := s.takeWriter()
	if err != nil {
		return nil, err
	}
	if err := s.server.call(c, OpCreate, new(Name(name)), nil); err != nil {
		c.close()
		return nil, err
	}
	return &draft{channel: c, store: s}, nil
}

func (d *draft) Write(p []byte) (n int, err error) {
	for part := range slices.Chunk(p, WindowSize) {
		if err := d.store.server.callSameTask(d.channel, OpAppend, new(Size(copy(d.window, part))), nil); err != nil {
			return n, err
		}
		n += len(part)
		d.store.moved.Add(uint64(len(part)))
	}
	return n, nil
}

func (d *draft) Commit() error {
	err := d.store.server.callSameTask(d.channel, OpCommit, nil, nil)
	d.isCommitted = err == nil
	return err
}

func (d *draft) Close() {
	if d.channel != nil && d.isCommitted {
		d.store.putWriter(d.channel)
	} else if d.channel != nil {
		d.close()
	}
	d.channel = nil
}

// Write replaces an object.
func (s *Store) Write(name string, content []byte) error {
	d, err := s.Create(name)
	if err != nil {
		return err
	}
	defer d.Close()
	if _, err := d.Write(content); err != nil {
		return err
	}
	return d.Commit()
}

// Remove is durable. An object that is missing is no error.
func (s *Store) Remove(name string) error {
	c, err := s.takeWriter()
	if err != nil {
		return err
	}
	if err = s.server.call(c, OpRemove, new(Name(name)), nil); err != nil {
		c.close()
		return err
	}
	s.putWriter(c)
	return nil
}

// Lock is [OpLock].
func (s *Store) Lock() error {
	return sanitize(s.server.root.Load().CallWithin(s.server.watch.Timeout, OpLock, nil, nil))
}

// Close must not overlap any other call.
func (s *Store) Close() {
	for range readers {
		s.idle.Take().close()
	}
	if spare := s.spare.Swap(nil); spare != nil {
		spare.close()
	}
	s.server.root.Load().Close()
}
