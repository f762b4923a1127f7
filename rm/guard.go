package rm

import (
	"errors"
	"fmt"
	"runtime/debug"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/rm/internal/protocol"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
	"github.com/trustedfs/trustedfs/servers/dataspace/uffd"
)

// ErrBadAccess is the cause of a [FaultError] that is the program's own doing.
var ErrBadAccess = errors.New("access past the end of the file, or write to a read-only mapping")

// A FaultError is a touch of mapped memory that could not be served.
type FaultError struct {
	Name   string // of the file
	Offset int64  // in the file
	Err    error
}

func (e *FaultError) Error() string {
	return fmt.Sprintf("page fault in %s at offset %d: %v", e.Name, e.Offset, e.Err)
}

func (e *FaultError) Unwrap() error { return e.Err }

// Guard calls touch, and returns a [*FaultError] if touch meets a page of any region that cannot be served. It guards
// the calling goroutine only. Outside Guard, such an access ends the program.
func Guard(touch func()) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		recovered := recover()
		if fault, ok := recovered.(interface{ Addr() uintptr }); ok {
			if r := attached.find(uint64(fault.Addr())); r != nil {
				err = r.explain(uint64(fault.Addr()))
				return
			}
		}
		if recovered != nil {
			panic(recovered)
		}
	}()
	touch()
	return nil
}

func (r *Region) explain(address uint64) error {
	var outcome protocol.Outcome
	if err := r.call(protocol.OpCause, &protocol.Access{Region: r.number, Address: address}, &outcome); err != nil {
		outcome.Err = err
	}
	if outcome.Err == nil {
		outcome.Err = ErrBadAccess
	}
	// Remove the poison, so that the page is tried again once it has been repaired.
	within := address - uffd.RangeOf(r.pages).Start
	page := r.pages[within&^(dsproto.PageSize-1):][:dsproto.PageSize]
	_ = unix.Madvise(page, unix.MADV_DONTNEED)
	_ = r.faults.Protect(uffd.RangeOf(page)) // the poison had replaced the protection; this fails for a read-only region
	return &FaultError{Name: r.name, Offset: r.start + int64(within), Err: outcome.Err}
}

var attached = registry{regions: map[*Region]struct{}{}}

// A registry holds the regions of all mappers, to name the one that faulted.
type registry struct {
	sync.Mutex
	regions map[*Region]struct{}
}

func (g *registry) add(r *Region) {
	g.Lock()
	defer g.Unlock()
	g.regions[r] = struct{}{}
}

func (g *registry) remove(r *Region) {
	g.Lock()
	defer g.Unlock()
	delete(g.regions, r)
}

func (g *registry) find(address uint64) *Region {
	g.Lock()
	defer g.Unlock()
	for r := range g.regions {
		if addresses := uffd.RangeOf(r.pages); address-addresses.Start < addresses.Length {
			return r
		}
	}
	return nil
}
