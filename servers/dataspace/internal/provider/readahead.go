package provider

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
)

const (
	// maxAhead is how many chunks one fault of a sequential reader brings in.
	maxAhead = 16
	// maxUnmapped is how many chunks may wait between being read and being mapped.
	maxUnmapped = 2
	// maxReadAheads bounds the read-aheads at one time, and so their memory. Further readers get one chunk for each
	// fault.
	maxReadAheads = 8
)

type chunkBuffer [chunkPages * pageSize]byte

var chunkBuffers = sync.Pool{New: func() any { return new(chunkBuffer) }}

// A readAhead reads chunks on one CPU while the earlier chunks are mapped on another. Mapping is the slower of the two.
type readAhead struct {
	*dataspace
	changes   uint64 // the file's count of changes before the first read
	read      chan readChunk
	isStopped atomic.Bool
}

type readChunk struct {
	page   uint64
	buffer *chunkBuffer
	length int
}

// readAhead starts to read from first, which must begin a chunk, and reads further each time. It returns nil if it does
// not start. The caller must hold the file's lock.
func (d *dataspace) readAhead(first uint64) *readAhead {
	d.ahead = min(2*d.ahead+1, maxAhead, uint64(d.file.provider.budget)/chunkPages/4)
	end := min(first+d.ahead*chunkPages, d.end, (d.file.size+pageSize-1)/pageSize)
	if first < d.first || end <= first+chunkPages || d.replica.chunk(first/chunkPages).present != 0 {
		return nil
	}
	if d.file.each(dsproto.Span{Start: first * pageSize, End: end * pageSize}, (*chunk).writeBack) != nil || d.ended {
		return nil
	}
	select {
	case d.file.provider.readAheads <- struct{}{}:
	default:
		return nil
	}
	a := &readAhead{dataspace: d, changes: d.file.changes, read: make(chan readChunk, maxUnmapped)}
	go a.readAll(first, end)
	return a
}

// readAll stops silently at any failure. Only an access to the failed page may report the failure.
func (a *readAhead) readAll(first, end uint64) {
	defer close(a.read)
	var waiter ipc.Waiter // without pinning, Linux would often leave both threads on one CPU
	defer waiter.Leave()
	for page, isWhole := first, true; page < end && isWhole && !a.isStopped.Load(); page += chunkPages {
		waiter.Stay()
		next := readChunk{page: page, buffer: chunkBuffers.Get().(*chunkBuffer)}
		a.windowMu.Lock()
		data, _ := a.dataspace.read(page, min(page+chunkPages, end))
		next.length = copy(next.buffer[:], data)
		a.windowMu.Unlock()
		isWhole = next.length == len(next.buffer)
		a.read <- next
	}
}

var errOutdated = errors.New("what was read ahead is of no use any more")

// mapAll maps the chunks as they are read, and reports whether it has mapped the first page.
func (a *readAhead) mapAll() (hasMapped bool) {
	defer a.end()
	_ = a.file.provider.makeRoom(int(a.ahead) * chunkPages / 4) // while the first chunk is read; a failure comes again below
	for next := range a.read {
		err := a.withRoom(func() error {
			c := a.replica.chunk(next.page / chunkPages)
			if a.file.changes != a.changes || c.present != 0 || next.length == 0 {
				return errOutdated
			}
			return a.mapPages(c, next.page, next.buffer[:next.length], false)
		})
		if chunkBuffers.Put(next.buffer); err != nil {
			break
		}
		hasMapped = true
	}
	return hasMapped
}

func (a *readAhead) end() {
	a.isStopped.Store(true)
	for unused := range a.read {
		chunkBuffers.Put(unused.buffer)
	}
	<-a.file.provider.readAheads
}
