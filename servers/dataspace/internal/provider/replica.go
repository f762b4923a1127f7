package provider

import (
	"cmp"
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
)

// A replica is one address space's copy of the resident pages of a file. Its
// chunks, not its memory, say which pages are valid: the app can change the memory.
type replica struct {
	file   *file
	holder dsproto.Holder
	memory ipc.FD
	views  []*dataspace
	chunks map[uint64]*chunk // those with a page present
}

func (f *file) replicaFor(holder dsproto.Holder) (*replica, error) {
	if r := f.replicas[holder]; r != nil {
		return r, nil
	}
	memory, err := unix.MemfdCreate("dataspace", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	r := &replica{file: f, holder: holder, memory: ipc.FD(memory), chunks: map[uint64]*chunk{}}
	if err := r.resize(); err != nil {
		r.memory.Close()
		return nil, err
	}
	f.replicas[holder] = r
	return r, nil
}

// resize makes touching what lies past the end of the file raise SIGBUS, as with any mapping.
func (r *replica) resize() error { return unix.Ftruncate(int(r.memory), int64(r.file.size)) }

// fail drops all pages, dirty or not, and makes every touch raise SIGBUS.
func (r *replica) fail() {
	if r.file.replicas[r.holder] != r {
		return
	}
	delete(r.file.replicas, r.holder)
	_ = unix.Ftruncate(int(r.memory), 0) // cannot fail for a memfd without seals
	r.memory.Close()
	for _, c := range r.chunks {
		c.dirty = 0
		r.file.provider.setPresent(c, 0)
	}
	for _, d := range r.views {
		d.leave()
		d.hangUp()
	}
	r.views = nil
}

// saveAndFail writes back what it can, and then fails the replica.
func (r *replica) saveAndFail() error {
	defer r.fail()
	return r.file.noteDropped(r.each(wholeFile, (*chunk).writeBack))
}

func (r *replica) drop(view *dataspace) {
	r.views = slices.DeleteFunc(r.views, func(d *dataspace) bool { return d == view })
}

// writer returns a view through which pages can be written back, if there is one.
func (r *replica) writer() *dataspace {
	if i := slices.IndexFunc(r.views, func(d *dataspace) bool { return d.writable }); i >= 0 {
		return r.views[i]
	}
	return nil
}

func (r *replica) chunk(index uint64) *chunk {
	if c := r.chunks[index]; c != nil {
		return c
	}
	return &chunk{replica: r, index: index}
}

// each applies do to the resident pages of span, in order, and returns the first failure.
func (r *replica) each(span dsproto.Span, do func(*chunk, pageSet) error) (err error) {
	if span.End <= span.Start {
		return nil
	}
	first, last := span.Start/pageSize, (span.End-1)/pageSize
	indexes := slices.Compact([]uint64{first / chunkPages, last / chunkPages})
	if last/chunkPages > first/chunkPages+1 {
		indexes = slices.Sorted(maps.Keys(r.chunks))
	}
	for _, index := range indexes {
		if c := r.chunks[index]; c != nil {
			err = cmp.Or(err, do(c, c.pagesIn(first, last+1)))
		}
	}
	return err
}

// protect makes writes to the pages from first up to end fault, in every view.
func (r *replica) protect(first, end uint64) (err error) {
	for _, d := range r.views {
		err = cmp.Or(err, d.protect(first, end))
	}
	return err
}
