//go:build !minimal

package store

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	// readsBeforeDirect is how many reads come before the window of locations is set up, so that a short command does
	// without it.
	readsBeforeDirect = 8
	maxSegmentFiles   = 256
	closeTimeout      = time.Second
)

// A directReader takes blocks from the host's page cache, through descriptors and locations that the block server
// has given. It relies on neither: the block server is asked for whatever is not there or not authentic.
type directReader struct {
	asked atomic.Int64 // reads that have gone to this block server

	mu        sync.RWMutex // held for reading while the window or a descriptor is in use
	locations blockproto.Locations
	files     [maxSegmentFiles]segmentFile
	// closings counts the times that all files were closed. While it is odd, none is opened.
	closings  int
	isGivenUp bool
}

type segmentFile struct {
	segment blockproto.Count // 0 if there is none
	fd      ipc.FD
}

// close closes files. Closing a hostile descriptor may take for ever, and then the reader accepts no more descriptors.
// The caller must hold the lock.
func (d *directReader) close(files []segmentFile) {
	open, closed := slices.DeleteFunc(slices.Clone(files), func(f segmentFile) bool { return f.segment == 0 }), make(chan struct{})
	if clear(files); len(open) == 0 {
		return
	}
	go func() {
		defer close(closed)
		for _, f := range open {
			f.fd.Close()
		}
	}()
	select {
	case <-closed:
	case <-time.After(closeTimeout):
		d.isGivenUp = true
	}
}

// closeFiles lets the block server free the space of segments, until resume is called. Two such periods must not
// overlap.
func (d *directReader) closeFiles() (resume func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.close(d.files[:])
	d.closings++
	return func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.closings++
	}
}

// replace gives up all that a block server has given.
func (d *directReader) replace(locations ipc.Window) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.close(d.files[:])
	ipc.Window(d.locations).Close()
	d.locations, d.closings = blockproto.Locations(locations), d.closings+2
}

var errNotLocated = errors.New("the place of a block is unknown")

// fill reads extents into out. If it stops for lack of a descriptor, it returns the segment that it needs.
func (d *directReader) fill(extents blockproto.Extents, out []byte) (wanted blockproto.Count, closings int, err error) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if d.locations == nil || d.closings%2 == 1 || d.isGivenUp {
		return 0, 0, errNotLocated
	}
	for _, extent := range extents {
		for extent.Start < extent.End {
			first, blocks := d.locations.Get(extent.Container, extent.Start), blockproto.Count(1)
			for extent.Start++; extent.Start < extent.End && d.locations.Get(extent.Container, extent.Start) == (blockproto.Location{Segment: first.Segment, Block: first.Block + blocks}); extent.Start++ {
				blocks++
			}
			file, run := d.files[first.Segment%maxSegmentFiles], out[:blocks*blockproto.BlockSize]
			if first.Segment == 0 || file.segment != first.Segment {
				return first.Segment, d.closings, errNotLocated
			}
			if n, err := unix.Preadv2(int(file.fd), [][]byte{run}, int64(first.Block)*blockproto.BlockSize, unix.RWF_NOWAIT); n != len(run) {
				if err == nil || errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) {
					err = errNotLocated
				}
				return 0, 0, err
			}
			out = out[len(run):]
		}
	}
	return 0, 0, nil
}

// keep takes over a descriptor, and reports whether it is usable. A descriptor is not usable if it was asked for before
// the last closeFiles, or if it would wait for the disk.
func (d *directReader) keep(file segmentFile, closings int) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	flags, err := unix.FcntlInt(uintptr(file.fd), unix.F_GETFL, 0)
	isUsable := closings == d.closings && err == nil && flags&unix.O_DIRECT == 0
	if place := &d.files[file.segment%maxSegmentFiles]; isUsable {
		file, *place = *place, file
	}
	d.close([]segmentFile{file})
	return isUsable
}

// ReadUncached is [Store.ReadAt] that first tries to read without the block server. If use finds a block that is not
// authentic, ReadUncached asks the block server and calls use again. It may succeed where the store has lost a file.
func (s *Store) ReadUncached(from blockproto.Source, extents blockproto.Extents, use func(ipc.Window) (isAuthentic bool)) error {
	if from == (blockproto.Source{}) && !s.AlwaysAsks && s.readDirectly(extents, use) {
		return nil
	}
	return s.ReadAt(from, extents, func(window ipc.Window) { use(window) })
}

func (s *Store) readDirectly(extents blockproto.Extents, use func(ipc.Window) bool) (isDone bool) {
	reader := s.idle.Take()
	defer s.idle.Put(reader)
	for range 3 { // a transfer lies in few segments, or else is not worth the calls
		wanted, closings, err := s.direct.fill(extents, reader.window)
		switch {
		case err == nil:
			return use(reader.window)
		case !errors.Is(err, errNotLocated): // the descriptor is no file that can be read without waiting
			s.direct.replace(nil)
			return false
		case wanted == 0:
			if s.direct.asked.Add(1) == readsBeforeDirect {
				s.attachLocations(reader)
			}
			return false
		}
		var file blockproto.SegmentFile
		if s.callOnce(reader, 1, blockproto.OpOpenSegment, &wanted, &file) != nil || !file.IsOpen || !s.direct.keep(segmentFile{wanted, file.FD}, closings) {
			return false
		}
	}
	return false
}

// attachLocations sets up the window of locations. It ignores failures, since the block server can serve every read.
func (s *Store) attachLocations(reader *channel) {
	server, epoch, err := s.serverOf(reader)
	if err != nil {
		s.direct.asked.Store(0) // try again with the next block server
		return
	}
	window, fd, err := ipc.NewWindow(blockproto.LocationsSize)
	if err == nil && s.callServer(server, epoch, 1, blockproto.OpAttachLocations, &fd, nil) == nil {
		s.direct.replace(window)
	} else {
		window.Close()
	}
}
