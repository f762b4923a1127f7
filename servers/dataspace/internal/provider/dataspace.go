package provider

import (
	"errors"
	"fmt"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
	"github.com/trustedfs/trustedfs/servers/dataspace/uffd"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

var errEnded = fmt.Errorf("the mapping has ended: %w", ipc.ErrGone)

// A dataspace is one view of a replica, and the object behind an app's capability.
type dataspace struct {
	file     *file
	id       dsproto.BackingID
	writable bool
	backing  *ipc.Cap
	hangUp   func()
	ended    bool

	syncMu   sync.Mutex // keeps a fault from waiting for a sync with the file locked
	windowMu sync.Mutex // guards the window
	window   ipc.Window // nil once it has ended

	replica *replica     // from OpJoin on
	reader  *faultReader // from OpOpenFaults on

	// From OpAttach on.
	faults     uffd.FD
	address    uint64
	first, end uint64 // the mapped pages of the file; both are 0 before OpAttach

	expected uint64 // the page after those that the last fault brought
	around   uint64 // how many pages the last fault asked for
	ahead    uint64 // how many chunks the last fault read ahead
}

func (f *file) newDataspace(b *dsproto.Backing, call *ipc.Call) (ipc.Message, error) {
	backing, err := ipc.Adopt(b.Cap)
	if err != nil {
		return nil, err
	}
	d := &dataspace{file: f, id: b.ID, writable: b.Writable, backing: backing, around: 4}
	var fd ipc.FD
	if err = backing.Call(fsproto.OpWindow, nil, &fd); err == nil {
		d.window, err = ipc.MapWindow(fd, fsproto.WindowSize)
	}
	if err != nil {
		backing.Close()
		return nil, err
	}
	f.dataspaces[d.id] = d
	f.mu.Unlock() // a failed Grant closes d
	fd, hangUp, err := call.Grant(d, ipc.Read)
	f.mu.Lock()
	if d.hangUp = hangUp; d.ended && err == nil {
		hangUp()
	}
	return &fd, err
}

func (d *dataspace) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case dsproto.OpJoin:
		return ipc.Handle(call, d.join)
	case dsproto.OpAttach:
		return ipc.Handle(call, d.attach)
	case dsproto.OpFault:
		return ipc.Handle(call, d.fault)
	case dsproto.OpOpenFaults:
		return d.openFaults(call)
	case dsproto.OpSync:
		if err := d.locked(d.writeBack); err != nil || !d.writable {
			return nil, err
		}
		d.syncMu.Lock()
		defer d.syncMu.Unlock()
		return nil, d.backing.Call(fsproto.OpSync, nil, nil)
	case dsproto.OpDetach:
		return nil, d.locked(d.detach)
	case dsproto.OpAbandon:
		return nil, d.locked(d.abandon)
	}
	return nil, ipc.ErrUnknownOp
}

func (*dataspace) Narrow(string) (ipc.Object, error) { return nil, ipc.ErrNoParts }

// Close saves what an app left behind when it ended.
func (d *dataspace) Close() {
	_ = d.locked(d.abandon) // if writing back fails, the fs server fails the next Sync
	if d.reader != nil {
		d.reader.await()
	}
	// Only now, so that a dataspace counts against its grant for as long as it is open.
	d.backing.Close()
	d.file.mu.Lock()
	defer d.file.mu.Unlock()
	delete(d.file.dataspaces, d.id)
}

func (d *dataspace) abandon() (err error) {
	if d.replica != nil {
		err = d.replica.saveAndFail()
	}
	d.fail()
	return err
}

// withdraw ends d without using its backing. The pages that d shares with the holder's other dataspaces must go too.
// They are written back first if one of those dataspaces may write.
func (d *dataspace) withdraw() {
	if r := d.replica; r != nil && !d.ended {
		if r.drop(d); r.writer() != nil {
			_ = r.saveAndFail() // as in Close
		}
	}
	d.fail()
}

func (d *dataspace) locked(do func() error) error {
	d.file.mu.Lock()
	defer d.file.mu.Unlock()
	if d.ended {
		return errEnded
	}
	return do()
}

func (d *dataspace) join(holder *dsproto.Holder) (ipc.Message, error) {
	var memory dsproto.Memory
	err := d.locked(func() (err error) {
		if d.replica != nil {
			return syscall.EINVAL
		}
		if d.replica, err = d.file.replicaFor(*holder); err != nil {
			return err
		}
		d.replica.views, memory.Size = append(d.replica.views, d), dsproto.Size(d.file.size)
		memory.FD, err = d.replica.memory.Dup()
		return err
	})
	return &memory, err
}

func (d *dataspace) attach(a *dsproto.Attachment) (ipc.Message, error) {
	kept := false
	err := d.locked(func() error {
		if d.replica == nil || d.end != 0 || a.Span.Start >= a.Span.End || (a.Span.Start|a.Span.End|a.Address)%pageSize != 0 {
			return syscall.EINVAL
		}
		d.faults, kept = uffd.FD(a.Userfaultfd), true
		d.address, d.first, d.end, d.expected = a.Address, a.Span.Start/pageSize, a.Span.End/pageSize, a.Span.Start/pageSize
		// Pages that other views brought in appear here without a fault.
		return d.replica.each(a.Span, func(c *chunk, _ pageSet) error { return d.protect(c.index*chunkPages, (c.index+1)*chunkPages) })
	})
	if !kept {
		a.Userfaultfd.Close()
	}
	return nil, err
}

// addresses returns where d maps the pages from first up to end. It leaves out pages that d does not show.
func (d *dataspace) addresses(first, end uint64) uffd.Range {
	if first, end = max(first, d.first), min(end, d.end); first >= end {
		return uffd.Range{}
	}
	return uffd.Range{Start: d.address + (first-d.first)*pageSize, Length: (end - first) * pageSize}
}

func (d *dataspace) protect(first, end uint64) error {
	pages := d.addresses(first, end)
	if !d.writable || pages.Length == 0 {
		return nil
	}
	// An app that has exited or unmapped the pages cannot write them either.
	if err := d.faults.Protect(pages); !errors.Is(err, syscall.ESRCH) && !errors.Is(err, syscall.ENOENT) {
		return err
	}
	return nil
}

func (d *dataspace) writeBack() error {
	if d.replica == nil || !d.writable {
		return nil
	}
	err := d.replica.each(wholeFile, (*chunk).writeBack)
	if d.ended {
		return errEnded
	}
	return err
}

func (d *dataspace) detach() error {
	err := d.writeBack()
	if r := d.replica; r != nil && !d.ended {
		if r.drop(d); d.file.noteDropped(err) != nil || len(r.views) == 0 {
			r.fail()
		}
	}
	d.leave()
	return err
}

// fail ends d and the replica that it shows.
func (d *dataspace) fail() {
	if d.replica != nil && !d.ended {
		d.replica.fail()
	}
	if d.leave(); d.hangUp != nil {
		d.hangUp()
	}
}

// leave releases what d holds, apart from its backing.
func (d *dataspace) leave() {
	if d.ended {
		return
	}
	d.ended = true
	d.windowMu.Lock()
	d.window.Close()
	d.window = nil
	if d.windowMu.Unlock(); d.reader != nil {
		d.reader.hangUp()
	}
	if d.end != 0 {
		d.faults.Wake(d.addresses(d.first, d.end))
		ipc.FD(d.faults).Close()
	}
}

func (d *dataspace) transfer(op ipc.Op, offset uint64, length int) (progress fsproto.Progress, err error) {
	err = d.backing.Call(op, &fsproto.Range{Offset: offset, Length: uint64(length)}, &progress)
	if errors.Is(err, ipc.ErrGone) {
		err = errEnded
	}
	return progress, err
}

// read returns whole pages in the window. The caller must hold windowMu.
func (d *dataspace) read(first, end uint64) ([]byte, error) {
	if d.window == nil {
		return nil, errEnded
	}
	progress, err := d.transfer(fsproto.OpRead, first*pageSize, int(end-first)*pageSize)
	if err != nil {
		return nil, err
	}
	length := progress.Offset - first*pageSize
	data := d.window[:(length+pageSize-1)/pageSize*pageSize]
	clear(data[length:])
	return data, nil
}

// write writes a range of the replica's memory back to the file.
func (d *dataspace) write(offset, length uint64) error {
	d.windowMu.Lock()
	defer d.windowMu.Unlock()
	if n, _ := unix.Pread(int(d.replica.memory), d.window[:length], int64(offset)); n != int(length) {
		return errEnded // the app has truncated its own memory
	}
	_, err := d.transfer(fsproto.OpWrite, offset, int(length))
	return err
}
