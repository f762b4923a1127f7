package blockserver

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"path"
	"slices"
	"strconv"
	"sync"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/storedir"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	// segmentBlocks cuts a container into files of 1 GiB. Every store can hold
	// those, and one without sparse files has less to fill around a hole.
	segmentBlocks = 1 << 18
	fanOutBits    = storedir.FanOutBits

	// Above this many files, one syncfs is faster than an fsync for each.
	manyFiles = 32
	// A write this long is part of a stream, and can start for the disk at once.
	streamingWrite = 256 << 10
	// Removing a file mostly waits: for the disk to discard its blocks, or for a file server.
	removers = 16
)

// A segment is one file of a container.
type segment struct {
	container blockproto.Container
	index     uint64
}

// extension names the directory of all segments but the first.
func extension(container blockproto.Container) string { return segment{container, 0}.name() + ".d" }

func (s segment) name() string {
	if s.index > 0 {
		return fmt.Sprintf("%s/%x", extension(s.container), s.index)
	}
	return storedir.ContainerName(s.container)
}

// A piece is the part of an extent that lies in one segment.
type piece struct {
	segment
	offset, length int64
}

func pieces(extent blockproto.Extent) iter.Seq[piece] {
	return func(yield func(piece) bool) {
		for at := extent.Start; at < extent.End; {
			end := min(extent.End, (at/segmentBlocks+1)*segmentBlocks)
			if !yield(piece{segment{extent.Container, uint64(at / segmentBlocks)}, int64(at%segmentBlocks) * blockSize, int64(end-at) * blockSize}) {
				return
			}
			at = end
		}
	}
}

// containers reads and changes containers in place. Reads may overlap anything;
// changes come one at a time.
type containers struct {
	openFiles
	census  census
	presync presync
	removed sync.Mutex // guards the two maps among removers

	// What has changed since the last sync.
	dirtyFiles       map[segment]struct{}
	dirtyDirectories map[string]struct{}
}

func newContainers(files vfs.FS) *containers {
	return &containers{
		openFiles:  openFiles{files: files, open: map[segment]*openFile{}},
		dirtyFiles: map[segment]struct{}{}, dirtyDirectories: map[string]struct{}{},
	}
}

func ignoreMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (c *containers) read(extent blockproto.Extent, out []byte) error {
	for p := range pieces(extent) {
		err := c.use(p.segment, c.access, func(file vfs.File) error { return readOrZero(file, out[:p.length], p.offset) })
		if errors.Is(err, fs.ErrNotExist) {
			clear(out[:p.length])
		} else if err != nil {
			return err
		}
		out = out[p.length:]
	}
	return nil
}

func (c *containers) prefetch(extent blockproto.Extent) {
	for p := range pieces(extent) {
		_ = c.use(p.segment, c.access, func(file vfs.File) error { // a guess may well be wrong
			file.Prefetch(p.offset, p.length)
			return nil
		})
	}
}

func (c *containers) write(extent blockproto.Extent, data []byte) error {
	for p := range pieces(extent) {
		write := func(file vfs.File) error {
			c.dirtyFiles[p.segment] = struct{}{}
			_, err := file.WriteAt(data[:p.length], p.offset)
			if p.length >= streamingWrite {
				file.WriteBehind(p.offset, p.length)
			}
			return err
		}
		c.touchDirectories(p.segment)
		c.census.add(p.container)
		err := c.use(p.segment, vfs.Create, write)
		if errors.Is(err, fs.ErrNotExist) {
			if err = c.makeDirectory(path.Dir(p.name())); err == nil {
				err = c.use(p.segment, vfs.Create, write)
			}
		}
		if err != nil {
			return err
		}
		c.wrote(p)
		data = data[p.length:]
	}
	return nil
}

// touchDirectories is needed even for a file that exists: an earlier run may never have synced its name.
func (c *containers) touchDirectories(s segment) {
	for name := s.name(); name != "."; name = path.Dir(name) {
		c.dirtyDirectories[path.Dir(name)] = struct{}{}
	}
}

// inherit has the next sync cover a container that a dead block server wrote to.
func (c *containers) inherit(container blockproto.Container) error {
	segments, err := c.segments(container)
	for _, s := range segments {
		c.touchDirectories(s)
		err = cmp.Or(err, c.changeExisting(s, func(vfs.File) error { return nil }))
	}
	return err
}

func (c *containers) makeDirectory(name string) error {
	if name == "." {
		return nil
	}
	if err := c.makeDirectory(path.Dir(name)); err != nil {
		return err
	}
	if err := c.files.Mkdir(name); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

// segments lists a container's segments in order. The first may be missing.
func (c *containers) segments(container blockproto.Container) ([]segment, error) {
	names, err := c.files.List(extension(container))
	indexes := []uint64{0}
	for _, name := range names {
		index, _ := strconv.ParseUint(name, 16, 64)
		if index > 0 && index < blockproto.MaxPosition/segmentBlocks && name == strconv.FormatUint(index, 16) {
			indexes = append(indexes, index)
		}
	}
	slices.Sort(indexes)
	segments := make([]segment, len(indexes))
	for i, index := range indexes {
		segments[i] = segment{container, index}
	}
	return segments, ignoreMissing(err)
}

// length returns the position after a container's last block.
func (c *containers) length(container blockproto.Container) (blockproto.Position, error) {
	if c.census.lacks(c.files, container) {
		return 0, nil
	}
	segments, err := c.segments(container)
	if err != nil {
		return 0, err
	}
	last, size := segments[len(segments)-1], int64(0)
	err = c.use(last, c.access, func(file vfs.File) (err error) {
		size, err = file.Size()
		return err
	})
	blocks := min((size+blockSize-1)/blockSize, segmentBlocks)
	return blockproto.Position(last.index*segmentBlocks + uint64(blocks)), ignoreMissing(err)
}

func (c *containers) discard(extent blockproto.Extent) error {
	if extent.End == blockproto.MaxPosition {
		return c.shorten(extent.Container, extent.Start)
	}
	for p := range pieces(extent) {
		if err := c.changeExisting(p.segment, func(file vfs.File) error { return file.Punch(p.offset, p.length) }); err != nil {
			return err
		}
	}
	return nil
}

func (c *containers) changeExisting(s segment, change func(vfs.File) error) error {
	return ignoreMissing(c.use(s, vfs.ReadWrite, func(file vfs.File) error {
		c.dirtyFiles[s] = struct{}{}
		return change(file)
	}))
}

func (c *containers) shorten(container blockproto.Container, length blockproto.Position) error {
	segments, err := c.segments(container)
	if err != nil {
		return err
	}
	for _, s := range slices.Backward(segments) {
		if keep := (int64(length) - int64(s.index)*segmentBlocks) * blockSize; keep > 0 {
			if err := c.truncate(s, keep); err != nil {
				return err
			}
			break
		}
		if err := c.remove(s); err != nil {
			return err
		}
	}
	if len(segments) > 1 {
		_ = c.files.RemoveDir(extension(container)) // only if that has emptied it
	}
	return nil
}

// truncate never lengthens a segment.
func (c *containers) truncate(s segment, keep int64) error {
	return c.changeExisting(s, func(file vfs.File) error {
		if size, err := file.Size(); err != nil || size <= keep {
			return err
		}
		return file.Truncate(keep)
	})
}

func (c *containers) remove(s segment) error {
	err := c.unlink(s)
	if err == nil {
		c.removed.Lock()
		defer c.removed.Unlock()
		delete(c.dirtyFiles, s)
		c.dirtyDirectories[path.Dir(s.name())] = struct{}{}
	}
	return ignoreMissing(err)
}

// removeAll goes on after a failure, and returns one.
func (c *containers) removeAll(doomed []blockproto.Container) error {
	failures := make([]error, min(len(doomed)/manyFiles+1, removers))
	var group sync.WaitGroup
	for i := range failures {
		group.Go(func() {
			for _, container := range doomed[i*len(doomed)/len(failures) : (i+1)*len(doomed)/len(failures)] {
				failures[i] = cmp.Or(failures[i], c.shorten(container, 0))
			}
		})
	}
	group.Wait()
	return cmp.Or(failures...)
}

// sync makes all changes durable.
func (c *containers) sync() error {
	err := errors.ErrUnsupported
	if len(c.dirtyFiles)+len(c.dirtyDirectories) > manyFiles {
		err = c.files.SyncAll()
	}
	if errors.Is(err, errors.ErrUnsupported) {
		err = c.syncEach()
	}
	clear(c.dirtyFiles)
	clear(c.dirtyDirectories)
	return cmp.Or(err, c.presync.finish(), c.closeFailure())
}

func (c *containers) syncEach() error {
	for s := range c.dirtyFiles {
		if err := c.use(s, vfs.ReadWrite, vfs.File.Sync); err != nil {
			return err
		}
	}
	for directory := range c.dirtyDirectories {
		if err := ignoreMissing(c.files.SyncDir(directory)); err != nil {
			return err
		}
	}
	return nil
}
