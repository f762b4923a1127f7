//go:build !minimal

package front

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

// This file holds the points where caching clients, maintenance and other versions join the rest. The build tag
// "minimal" leaves them out.

type serverParts struct {
	moving
	backlogs atomic.Int32 // how many caching clients have a backlog
	// backlogSeen is when one of those clients last wrote, or was last unable to write.
	backlogSeen atomic.Pointer[time.Time]

	// The server's lock guards these.
	caches  map[volume.Origin]*clientCache
	origins volume.Origin

	watching sync.Mutex // the volume takes it under its own locks
	watchers map[*session]ipc.FD
}

func (s *Server) beginParts() {
	s.caches, s.watchers = map[volume.Origin]*clientCache{}, map[*session]ipc.FD{}
	s.volume().ObserveHealth(s.notifyWatchers)
}

// Root returns the object that stands for the whole volume.
func (s *Server) Root() ipc.Object { return root{s.newSession(nil)} }

// holdNumbers keeps the volume from moving to another line, in which files have other numbers.
func (s *Server) holdNumbers() (release func()) {
	s.numbers.RLock()
	return s.numbers.RUnlock
}

type sessionParts struct {
	seenMoves int
	borrowed  []fsproto.FileNumber
	cache     *clientCache // nil unless the client caches
}

func (s *Server) newSessionParts() sessionParts { return sessionParts{seenMoves: s.moves} }
func (s *session) isCaching() bool              { return s.cache != nil }
func (s *session) joinCacheOf(parent *session)  { s.join(parent.cache) }

func (s *session) leaveParts() {
	s.leaveCache()
	s.stopWatching()
}

// enter keeps the volume from moving to another line until the caller has left.
func (s *session) enter() (leave func()) {
	if s.calls.RLock(); s.seenMoves != s.moves {
		s.scope, s.seenMoves = nil, s.moves
		for _, f := range s.enclosing {
			s.scope = append(s.scope, f.number())
		}
	}
	return s.calls.RUnlock
}

func (s *session) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case fsproto.OpHealth:
		return new(s.volume().Health()), nil
	case fsproto.OpDeclareBacklog:
		return ipc.Handle(call, s.declareBacklog)
	case fsproto.OpFollow, fsproto.OpBeginMerge:
		return s.invokeMove(call)
	case fsproto.OpScan, fsproto.OpScanOn, fsproto.OpPauseWriters:
		s.longCalls.RLock()
		defer s.longCalls.RUnlock()
	case fsproto.OpWrite, fsproto.OpTruncate, fsproto.OpPunch, fsproto.OpPatch:
		if err := s.awaitBacklogs(); err != nil {
			return nil, err
		}
	}
	defer s.enter()()
	defer s.returnBorrowed()
	reply, err := s.invoke(call)
	if s.cache != nil && err == nil {
		s.cache.applyAliases(reply)
	}
	return reply, err
}

func (s *session) invokePart(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case fsproto.OpXattrs:
		return ipc.Handle(call, s.xattrs)
	case fsproto.OpStore:
		return ipc.Handle(call, func(r *fsproto.StoreRequest) (ipc.Message, error) { return nil, s.store(r, 0) })
	case fsproto.OpStoreMany:
		return ipc.Handle(call, s.storeMany)
	case fsproto.OpSetXattr:
		return ipc.Handle(call, s.setXattr)
	case fsproto.OpPunch:
		return ipc.Handle(call, s.punch)
	case fsproto.OpPatch:
		return ipc.Handle(call, s.patch)
	case fsproto.OpGrow:
		return ipc.Handle(call, s.grow)
	case fsproto.OpWatchHealth:
		return s.watchHealth()
	case fsproto.OpAdmit:
		return nil, s.volume().Admit()
	case fsproto.OpBeginCaching:
		return s.beginCaching()
	case fsproto.OpPin:
		return ipc.Handle(call, s.pin)
	case fsproto.OpUnpin:
		return ipc.Handle(call, s.unpin)
	case fsproto.OpRenameLeaving:
		return ipc.Handle(call, s.renameLeaving)
	case fsproto.OpChanges:
		return s.changes()
	case fsproto.OpSpace:
		space, err := s.volume().Space()
		return &space, err
	}
	if maintained, ok := s.Volume().(volume.Maintained); ok {
		return maintenance{s, maintained}.invoke(call)
	}
	return nil, ipc.ErrUnknownOp
}

// find returns an open handle, or the handle of a file that the client has pinned.
func (s *session) find(number fsproto.Handle) (handle, bool) {
	h, open := s.handles[number]
	if s.cache != nil {
		if !open {
			h, open = s.borrow(number)
		}
		h.origin = s.cache.origin
	}
	return h, open
}

func checkPresent(file fsproto.FileNumber) error {
	if file >= firstGone {
		return errGone
	}
	return nil
}
