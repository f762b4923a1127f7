package provider

import (
	"cmp"
	"math"
	"sync"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
)

// writeBackDelay bounds how long a page stays dirty.
const writeBackDelay = time.Second

var wholeFile = dsproto.Span{End: math.MaxUint64}

// A file is one mapped file, and the object behind the fs server's capability for it.
type file struct {
	provider *Provider
	held     bool // mu is locked for the fs server, from one call to the next

	mu         sync.Mutex // guards all of the file's dataspaces, replicas and chunks too
	size       uint64
	changes    uint64 // rises before the content does
	dataspaces map[dsproto.BackingID]*dataspace
	replicas   map[dsproto.Holder]*replica
	flushDue   bool
	dropped    error // why dirty pages were given up, until the fs server has been told
}

func newFile(p *Provider, size uint64) *file {
	return &file{provider: p, size: size, dataspaces: map[dsproto.BackingID]*dataspace{}, replicas: map[dsproto.Holder]*replica{}}
}

func (f *file) Invoke(call *ipc.Call) (ipc.Message, error) {
	if f.held != (call.Op == dsproto.OpRelease) {
		return nil, syscall.EINVAL
	}
	if !f.held {
		f.mu.Lock()
	}
	defer func() {
		if !f.held {
			f.mu.Unlock()
		}
	}()
	switch call.Op {
	case dsproto.OpNewDataspace:
		return ipc.Handle(call, func(b *dsproto.Backing) (ipc.Message, error) { return f.newDataspace(b, call) })
	case dsproto.OpWithdraw:
		return ipc.Handle(call, f.withdraw)
	case dsproto.OpFlush:
		return ipc.Handle(call, f.flush)
	case dsproto.OpHold:
		return ipc.Handle(call, f.hold)
	case dsproto.OpRelease:
		return ipc.Handle(call, f.release)
	}
	return nil, ipc.ErrUnknownOp
}

func (*file) Narrow(string) (ipc.Object, error) { return nil, ipc.ErrNoParts }

// Close runs after the file's last dataspace has ended, unless the fs server has died.
func (f *file) Close() {
	if !f.held {
		f.mu.Lock()
	}
	defer f.mu.Unlock()
	for _, d := range f.dataspaces {
		d.fail()
	}
}

func (f *file) withdraw(id *dsproto.BackingID) (ipc.Message, error) {
	if d := f.dataspaces[*id]; d != nil {
		d.withdraw()
	}
	return nil, f.takeDropped()
}

func (f *file) flush(span *dsproto.Span) (ipc.Message, error) {
	if err := f.each(*span, (*chunk).writeBack); err != nil {
		return nil, err
	}
	return nil, f.takeDropped()
}

// noteDropped records that dirty pages could not be written back, and will not be kept for another try.
func (f *file) noteDropped(why error) error {
	if why != nil {
		f.dropped = ipc.Explain(dsproto.ErrDropped, why.Error())
	}
	return why
}

func (f *file) takeDropped() (dropped error) {
	dropped, f.dropped = f.dropped, nil
	return dropped
}

// each applies do to the pages of span in every replica.
func (f *file) each(span dsproto.Span, do func(*chunk, pageSet) error) (err error) {
	for _, r := range f.replicas {
		err = cmp.Or(err, r.each(span, do))
	}
	return err
}

func (f *file) hold(span *dsproto.Span) (ipc.Message, error) {
	if span.End > f.size { // what a mapper wrote past the end of the last page must not show
		span.Start = min(span.Start, f.size)
	}
	f.changes++
	err := f.each(*span, (*chunk).unmap)
	f.held = err == nil
	return nil, err
}

func (f *file) release(size *dsproto.Size) (ipc.Message, error) {
	f.held = false
	if f.size != uint64(*size) {
		f.size = uint64(*size)
		for _, r := range f.replicas {
			if r.resize() != nil {
				_ = r.saveAndFail() // the next Sync is told
			}
		}
	}
	return nil, nil
}

// flushSoon writes dirty pages back in the background, and tries again until it succeeds.
func (f *file) flushSoon() {
	if f.flushDue {
		return
	}
	f.flushDue = true
	time.AfterFunc(writeBackDelay, func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		if f.flushDue = false; f.each(wholeFile, (*chunk).writeBack) != nil {
			f.flushSoon()
		}
	})
}
