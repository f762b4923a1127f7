package provider

import (
	"math/bits"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
	"github.com/trustedfs/trustedfs/servers/dataspace/uffd"
	"github.com/trustedfs/trustedfs/servers/stage"
)

func (d *dataspace) fault(fault *dsproto.Fault) (ipc.Message, error) {
	page, ahead := fault.Offset/pageSize, (*readAhead)(nil)
	err := d.withRoom(func() error {
		if page != d.expected || d.around < chunkPages || page%chunkPages != 0 || fault.Write {
			d.ahead = 0
		} else {
			ahead = d.readAhead(page)
		}
		if d.ended { // a write-back has ended it
			return errEnded
		}
		if ahead != nil {
			return nil
		}
		return d.resolve(page, fault.Write && d.writable)
	})
	if ahead == nil || ahead.mapAll() {
		return nil, err
	}
	return nil, d.withRoom(func() error { return d.resolve(page, false) })
}

func (d *dataspace) withRoom(bring func() error) error {
	began := stage.Begin()
	err := d.file.provider.makeRoom(1)
	if stage.Evict.End(began); err != nil {
		return err
	}
	return d.locked(bring)
}

func (d *dataspace) resolve(page uint64, write bool) error {
	if page < d.first || page >= d.end {
		return syscall.EFAULT
	}
	if page*pageSize >= d.file.size { // truncated meanwhile; touching it again raises SIGBUS
		d.faults.Wake(d.addresses(page, page+1))
		return nil
	}
	c := d.replica.chunk(page / chunkPages)
	if c.present&c.pagesIn(page, page+1) == 0 {
		if err := d.fill(c, page, write); err != nil || !write {
			if err != nil && d.writable { // an evicted page keeps its protection, and Linux would not poison it
				_ = d.faults.UnprotectQuietly(d.addresses(page, page+1))
			}
			return err
		}
	}
	if !write {
		d.faults.Wake(d.addresses(page, page+1))
		return nil
	}
	if err := d.inOtherReplicas(page, page+1, (*chunk).unmap); err != nil {
		return err
	}
	c.dirty |= c.pagesIn(page, page+1)
	d.file.changes++
	d.file.flushSoon()
	return d.faults.Unprotect(d.addresses(page, page+1))
}

func (d *dataspace) inOtherReplicas(first, end uint64, do func(*chunk, pageSet) error) error {
	for _, r := range d.file.replicas {
		if r == d.replica {
			continue
		}
		if err := r.each(dsproto.Span{Start: first * pageSize, End: end * pageSize}, do); err != nil {
			return err
		}
	}
	return nil
}

// faultAround returns the end of the missing pages to bring in with page. It
// brings more the longer a run of faults is sequential, and one page otherwise.
func (d *dataspace) faultAround(c *chunk, page uint64) (end uint64) {
	if d.around = min(d.around*4, chunkPages); page != d.expected {
		d.around = 1
	}
	missing := uint64(bits.TrailingZeros64(uint64(c.present >> (page % chunkPages))))
	return min(page+min(d.around, missing), (c.index+1)*chunkPages, d.end, (d.file.size+pageSize-1)/pageSize)
}

// fill maps page, and perhaps the pages after it, as clean pages. A thread that only reads is woken at once.
func (d *dataspace) fill(c *chunk, page uint64, write bool) error {
	end := d.faultAround(c, page)
	if err := d.inOtherReplicas(page, end, (*chunk).writeBack); err != nil {
		return err
	}
	d.windowMu.Lock()
	defer d.windowMu.Unlock()
	data, err := d.read(page, end) // the read stops short of a damaged block, so only the page that was touched can fail
	if err != nil {
		return err
	}
	return d.mapPages(c, page, data, write)
}

// mapPages installs data from page on. The data must be whole pages, and those pages must be missing.
func (d *dataspace) mapPages(c *chunk, page uint64, data []byte, write bool) error {
	end := page + uint64(len(data))/pageSize
	for _, view := range d.replica.views { // the pages appear in all of them at once
		if view != d {
			if err := view.protect(page, end); err != nil {
				return err
			}
		}
	}
	var mode uffd.CopyMode
	if d.writable {
		mode |= uffd.WriteProtected
	}
	if write {
		mode |= uffd.DontWake
	}
	began := stage.Begin()
	copied, err := d.faults.Copy(d.addresses(page, end).Start, data, mode)
	stage.Map.End(began)
	d.expected = page + uint64(copied)/pageSize
	d.file.provider.setPresent(c, c.present|c.pagesIn(page, d.expected))
	return err
}
