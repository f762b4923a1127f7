package segments

import (
	"math"
	"sync"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	// listedBlocks is how many locations are listed around a block that is asked for.
	listedBlocks = 1024
	// When a reader returns to a group of containers, the first blocks of all containers in the group are listed.
	groupContainers, smallFileBlocks = 64, 32
	// maxNumbered bounds the segments that have a number.
	maxNumbered = 16 << 10
)

// A locationList tells the fs server where blocks lie, so that it can read them itself.
type locationList struct {
	mu        sync.Mutex
	locations blockproto.Locations // nil until the fs server asks
	numbers   map[name]blockproto.Count
	names     map[blockproto.Count]name
	last      blockproto.Count
	groups    [8]blockproto.Container // the groups of recent reads, each plus one, so that 0 is none
}

// AttachLocations implements [service.Locating].
func (v *server) AttachLocations(window ipc.Window) error {
	if v.config.OpenForClient == nil {
		window.Close()
		return syscall.EOPNOTSUPP
	}
	l := &v.list
	l.mu.Lock()
	defer l.mu.Unlock()
	ipc.Window(l.locations).Close()
	l.locations, l.numbers, l.names = blockproto.Locations(window), map[name]blockproto.Count{}, map[blockproto.Count]name{}
	return nil
}

// OpenSegment implements [service.Locator]. It reports no failure, since the fs server then asks for the read, which reports
// it.
func (v *server) OpenSegment(number blockproto.Count) *blockproto.SegmentFile {
	v.list.mu.Lock()
	file, isNumbered := v.list.names[number]
	if v.list.mu.Unlock(); !isNumbered {
		return &blockproto.SegmentFile{}
	}
	fd, err := v.config.OpenForClient(file.String())
	return &blockproto.SegmentFile{IsOpen: err == nil, FD: fd}
}

// forgetSegments must be called whenever segments may have died. The fs server's descriptors would keep their space.
func (l *locationList) forgetSegments() {
	l.mu.Lock()
	defer l.mu.Unlock()
	clear(l.numbers)
	clear(l.names)
}

// listAround lists the locations of the blocks near those that were asked for. It does nothing if their own locations were
// listed already, as when the host had only not cached them.
func (l *locationList) listAround(s *Store, asked blockproto.Extent) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.locations == nil {
		return
	}
	s.view.RLock()
	defer s.view.RUnlock()
	if !l.list(s, asked) {
		return
	}
	start := asked.Start - asked.Start%listedBlocks
	l.list(s, blockproto.Extent{Container: asked.Container, Start: start, End: min(max(start+listedBlocks, asked.End), blockproto.MaxPosition)})
	if asked.Start >= smallFileBlocks {
		return
	}
	group := asked.Container / groupContainers
	if recent := &l.groups[int(group)%len(l.groups)]; *recent != group+1 {
		*recent = group + 1
		return
	}
	for next := range blockproto.Container(groupContainers) {
		l.list(s, blockproto.Extent{Container: group*groupContainers + next, End: smallFileBlocks})
	}
}

// list writes the locations of an extent, and reports whether any has changed. It leaves out the blocks that are stored twice,
// since those are masked.
func (l *locationList) list(s *Store, extent blockproto.Extent) (hasChanged bool) {
	entries, _ := s.locate(extent) // a read reports the failure
	for _, e := range entries {
		file, isKnown := s.names[e.Copies[0].Segment]
		if !isKnown || e.HasTwoCopies() || e.Copies[0].Slot+index.Slot(e.End-e.Start) > math.MaxUint16 {
			continue
		}
		at := blockproto.Location{Segment: l.numberOf(file), Block: blockproto.Count(e.Copies[0].Slot)}
		for position := e.Start; position < e.End; position, at.Block = position+1, at.Block+1 {
			hasChanged = hasChanged || l.locations.Get(e.Container, position) != at
			l.locations.Set(e.Container, position, at)
		}
	}
	return hasChanged
}

func (l *locationList) numberOf(file name) blockproto.Count {
	if l.numbers[file] == 0 {
		if len(l.numbers) == maxNumbered {
			clear(l.numbers)
			clear(l.names)
		}
		l.last++
		l.numbers[file], l.names[l.last] = l.last, file
	}
	return l.numbers[file]
}
