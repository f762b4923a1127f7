//go:build !minimal

package front

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

const (
	maxPendingChanges = 64 << 10
	changesPerReply   = 200
)

var errNotCaching = fmt.Errorf("%w: the capability has not begun caching", syscall.EINVAL)

// A clientCache holds the files that a client has pinned, and the changes that the client has yet to take. The client
// is told only of pinned files, and of no name outside its capability.
//
// The volume reports changes under its own lock, so nothing here calls the volume while holding mu.
type clientCache struct {
	origin     volume.Origin
	sessions   int // guarded by the server's lock
	event      ipc.FD
	hasBacklog atomic.Bool

	mu         sync.Mutex
	pins       map[fsproto.FileNumber]pin                // by the numbers that the client knows
	aliases    map[fsproto.FileNumber]fsproto.FileNumber // the client's numbers by the volume's, where the two differ
	pending    map[fsproto.Change]struct{}
	overflowed bool
}

// A pin is one opening of a file, however often it was pinned.
type pin struct {
	*file
	count     uint64
	borrowers int
}

func (s *session) beginCaching() (ipc.Message, error) {
	if s.cache != nil {
		return nil, syscall.EEXIST
	}
	event, err := newEventFD()
	if err != nil {
		return nil, err
	}
	cache := &clientCache{event: event, pins: map[fsproto.FileNumber]pin{}, pending: map[fsproto.Change]struct{}{}}
	s.mu.Lock()
	s.origins++
	cache.origin, s.caches[s.origins] = s.origins, cache
	s.mu.Unlock()
	s.join(cache)
	s.volume().Observe(s.observe)
	shared, err := cache.event.Dup()
	return &shared, err
}

func (s *session) join(cache *clientCache) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.cache = cache; cache != nil {
		cache.sessions++
	}
}

func (s *session) leaveCache() {
	if s.cache == nil {
		return
	}
	s.mu.Lock()
	s.cache.sessions--
	last := s.cache.sessions == 0
	if last {
		delete(s.caches, s.cache.origin)
	}
	s.mu.Unlock()
	if last {
		s.setBacklog(s.cache, false)
		s.cache.event.Close()
		for _, p := range s.cache.pins {
			p.release()
		}
	}
}

func (s *Server) observe(origin volume.Origin, change fsproto.Change) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, cache := range s.caches {
		if cache.origin != origin {
			cache.note(change)
		}
	}
}

func (c *clientCache) note(change fsproto.Change) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change.File = c.aliasOf(change.File)
	if _, pinned := c.pins[change.File]; !pinned || c.overflowed {
		return
	}
	if len(c.pending) == 0 {
		signalEvent(c.event)
	}
	if c.pending[change] = struct{}{}; len(c.pending) > maxPendingChanges {
		c.pending, c.overflowed = map[fsproto.Change]struct{}{}, true
	}
}

func (s *session) changes() (ipc.Message, error) {
	if s.cache == nil {
		return nil, errNotCaching
	}
	taken := s.cache.take()
	for i, change := range taken.List {
		if change.Name == "" || len(s.scope) == 0 {
			continue
		}
		if _, err := s.volume().Stat(volume.Place{Scope: s.scope, Base: s.cache.numberOf(change.File), Path: "."}); errors.Is(err, volume.ErrOutside) {
			taken.List[i].Name = "" // the directory was moved out
		}
	}
	return taken, nil
}

func (c *clientCache) take() *fsproto.Changes {
	c.mu.Lock()
	defer c.mu.Unlock()
	taken := &fsproto.Changes{Overflowed: c.overflowed}
	c.overflowed = false
	for change := range c.pending {
		if len(taken.List) == changesPerReply {
			break
		}
		taken.List = append(taken.List, change)
		delete(c.pending, change)
	}
	return taken
}

// borrow returns a pinned file, and pins it until the call is over. Another of
// the client's capabilities could otherwise unpin it, and its number be used again.
func (s *session) borrow(number fsproto.Handle) (handle, bool) {
	s.cache.mu.Lock()
	defer s.cache.mu.Unlock()
	known := fsproto.FileNumber(number ^ fsproto.PinnedHandle(0))
	p, pinned := s.cache.pins[known]
	if pinned {
		s.cache.pins[known] = pin{p.file, p.count, p.borrowers + 1}
		s.borrowed = append(s.borrowed, known)
	}
	return handle{file: p.file, flags: fsproto.OpenWrite}, pinned
}

func (s *session) returnBorrowed() {
	for _, number := range s.borrowed {
		s.cache.dropPins(number, 0, 1)
	}
	s.borrowed = s.borrowed[:0]
}

func (c *clientCache) dropPins(number fsproto.FileNumber, count uint64, borrowers int) {
	c.mu.Lock()
	p, pinned := c.pins[number]
	p.count, p.borrowers = p.count-min(p.count, count), p.borrowers-borrowers
	unused := p.count == 0 && p.borrowers == 0
	if c.pins[number] = p; unused {
		if delete(c.pins, number); pinned {
			delete(c.aliases, p.number())
		}
	}
	c.mu.Unlock()
	if pinned && unused {
		p.release()
	}
}

func (c *clientCache) checkRoom(files int) error {
	if c == nil {
		return errNotCaching
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if files > fsproto.MaxPinsPerCall || len(c.pins)+files > fsproto.MaxPinnedFiles {
		return syscall.ENFILE
	}
	return nil
}

// add pins f, and takes over one opening of it.
func (c *clientCache) add(f *file) {
	c.mu.Lock()
	known := c.aliasOf(f.number())
	p, pinned := c.pins[known]
	if c.pins[known] = (pin{f, p.count + 1, p.borrowers}); known != f.number() {
		c.aliases[f.number()] = known
	}
	c.mu.Unlock()
	if pinned {
		f.release()
	}
}

func (s *session) pin(r *fsproto.PinRequest) (ipc.Message, error) {
	if err := s.cache.checkRoom(len(r.Names)); err != nil {
		return nil, err
	}
	pins := make(fsproto.Pins, len(r.Names))
	for i, name := range r.Names {
		place, err := s.place(fsproto.Place{Handle: r.Handle, Path: name}, toRead)
		if err != nil {
			return nil, err
		}
		attr, err := s.volume().OpenFile(place, 0, fsproto.NewFile{})
		if err == nil {
			s.cache.add(s.adopt(attr.File))
			// Only now is the client told of changes, so only now are the attributes safe to keep.
			if current, err := s.volume().Stat(volume.Place{Base: attr.File}); err == nil {
				attr = current
			}
		}
		pins[i] = fsproto.Pin{Attr: attr, Err: err}
	}
	return &pins, nil
}

func (s *session) unpin(unpins *fsproto.Unpins) (ipc.Message, error) {
	if s.cache == nil {
		return nil, errNotCaching
	}
	for _, unpin := range *unpins {
		s.cache.dropPins(unpin.File, unpin.Count, 0)
	}
	return nil, nil
}

// statForCache spares a client that caches the call that it would make next.
func (s *session) statForCache(place volume.Place) (attr fsproto.Attr) {
	if s.cache != nil {
		attr, _ = s.volume().Stat(place) // without it, the client asks
	}
	return attr
}

func (s *session) createPinned(place volume.Place, spec fsproto.NewFile) (ipc.Message, error) {
	if err := s.cache.checkRoom(1); err != nil {
		return nil, err
	}
	attr, err := s.volume().Create(place, spec)
	if err == nil {
		s.cache.add(s.adopt(attr.File))
	}
	return &fsproto.Affected{File: attr, Directory: s.statForCache(volume.Place{Scope: place.Scope, Base: place.Base})}, err
}

func (s *session) renameLeaving(r *fsproto.LeavingRequest) (ipc.Message, error) {
	maintained, hasDevices := s.Volume().(volume.Maintained)
	if !hasDevices {
		return nil, syscall.EINVAL
	}
	return nil, s.move(&r.MoveRequest, func(from, to volume.Place, onConflict fsproto.OnConflict) error {
		return maintained.RenameLeaving(from, to, onConflict, r.New)
	})
}
