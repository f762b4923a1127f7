package front

import (
	"cmp"
	"fmt"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

// A session is one directory capability.
type session struct {
	*Server
	transfer
	scope     volume.Scope
	enclosing []*file // the directories of the scope
	handles   map[fsproto.Handle]handle
	next      fsproto.Handle
	sessionParts

	earlierLosses uint64 // the server's count of losses when the capability was made
}

type handle struct {
	*file
	flags       fsproto.OpenFlags
	isDirectory bool
	origin      volume.Origin
}

func (h handle) place() volume.Place { return volume.Place{Base: h.number(), Origin: h.origin} }

func (s *Server) newSession(scope volume.Scope) *session {
	var enclosing []*file
	for _, number := range scope {
		enclosing = append(enclosing, s.retain(number))
	}
	top := handle{file: s.retain(scope.Top()), flags: fsproto.OpenWrite}
	s.mu.Lock()
	defer s.mu.Unlock()
	return &session{Server: s, scope: scope, enclosing: enclosing, sessionParts: s.newSessionParts(), handles: map[fsproto.Handle]handle{fsproto.Top: top}, earlierLosses: s.losses}
}

func (s *session) invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case fsproto.OpWindow:
		return s.openWindow()
	case fsproto.OpOpen:
		return ipc.Handle(call, func(r *fsproto.OpenRequest) (ipc.Message, error) { return s.open(r, call.Rights) })
	case fsproto.OpClose:
		return ipc.Handle(call, s.close)
	case fsproto.OpStat:
		return ipc.Handle(call, s.stat)
	case fsproto.OpReadDir:
		return ipc.Handle(call, s.readDir)
	case fsproto.OpReadLink:
		return ipc.Handle(call, s.readLink)
	case fsproto.OpRead:
		return ipc.Handle(call, s.read)
	case fsproto.OpExtent:
		return ipc.Handle(call, s.extent)
	case fsproto.OpMap:
		return ipc.Handle(call, func(r *fsproto.MapRequest) (ipc.Message, error) { return s.newDataspace(r, call) })
	case fsproto.OpWrite:
		return ipc.Handle(call, s.write)
	case fsproto.OpTruncate:
		return ipc.Handle(call, s.truncate)
	case fsproto.OpCreate:
		return ipc.Handle(call, s.create)
	case fsproto.OpLink:
		return ipc.Handle(call, func(r *fsproto.MoveRequest) (ipc.Message, error) { return nil, s.move(r, s.volume().Link) })
	case fsproto.OpRename:
		return ipc.Handle(call, func(r *fsproto.MoveRequest) (ipc.Message, error) { return nil, s.move(r, s.volume().Rename) })
	case fsproto.OpRemove:
		return ipc.Handle(call, s.remove)
	case fsproto.OpSetAttr:
		return ipc.Handle(call, s.setAttr)
	case fsproto.OpSync:
		return nil, s.sync()
	case fsproto.OpAnchor:
		return nil, cmp.Or(s.sync(), s.volume().Anchor())
	case fsproto.OpVolume:
		info, err := s.volume().Info()
		info.ID, info.KeysDamaged = s.identity.ID, s.identity.KeysDamaged
		return &info, err
	}
	return s.invokePart(call)
}

func (s *session) Narrow(path string) (ipc.Object, error) {
	defer s.enter()()
	if err := checkPresent(s.scope.Top()); err != nil {
		return nil, err
	}
	if path == "" {
		derived := s.newSession(s.scope)
		derived.joinCacheOf(s)
		return derived, nil
	}
	place := volume.Place{Scope: s.scope, Base: s.scope.Top(), Path: path, Follow: true}
	attr, err := s.volume().OpenFile(place, 0, fsproto.NewFile{})
	if err != nil {
		return nil, fmt.Errorf("%q: %w", path, err)
	}
	defer s.volume().Release(attr.File)
	if attr.File == s.scope.Top() {
		return s.newSession(s.scope), nil
	}
	return s.newSession(append(slices.Clone(s.scope), attr.File)), nil
}

func (s *session) Close() {
	defer s.enter()()
	s.window.Close()
	s.leaveParts()
	for _, h := range s.handles {
		h.release()
	}
	for _, f := range s.enclosing {
		f.release()
	}
}

type intent bool

const (
	toRead   intent = false
	toChange intent = true
)

func (s *session) handle(number fsproto.Handle, purpose intent) (handle, error) {
	h, open := s.find(number)
	if !open || purpose == toChange && h.flags&fsproto.OpenWrite == 0 {
		return handle{}, syscall.EBADF
	}
	return h, checkPresent(h.number())
}

func (s *session) place(place fsproto.Place, purpose intent) (volume.Place, error) {
	h, err := s.handle(place.Handle, toRead)
	if err != nil {
		return volume.Place{}, err
	}
	// The volume checks that a directory is still in scope. A file has no parent
	// to check, and may have been moved out, so its handle must not gain rights.
	if purpose == toChange && !h.isDirectory && len(s.scope) > 0 && h.flags&fsproto.OpenWrite == 0 {
		return volume.Place{}, fmt.Errorf("%w: the file is not open for writing", syscall.EBADF)
	}
	return volume.Place{Scope: s.scope, Base: h.number(), Path: place.Path, Follow: place.Follow, Origin: h.origin}, nil
}

func (s *session) open(r *fsproto.OpenRequest, rights ipc.Rights) (ipc.Message, error) {
	purpose := intent(r.Flags&fsproto.OpenChanges != 0)
	if purpose == toChange && !rights.Has(ipc.Write) {
		return nil, fmt.Errorf("%w: the capability is read-only; to write, an app needs --grant PATH:rw", ipc.ErrDenied)
	}
	if len(s.handles) > fsproto.MaxHandles { // the top does not count
		return nil, fmt.Errorf("%w: a capability can have at most %d files open", syscall.EMFILE, fsproto.MaxHandles)
	}
	place, err := s.place(r.Place, purpose)
	if err == nil && r.Flags&fsproto.OpenTruncate != 0 {
		err = s.awaitBacklogs()
	}
	if err != nil {
		return nil, err
	}
	attr, err := s.volume().OpenFile(place, r.Flags, r.New)
	if err != nil {
		return nil, err
	}
	h := handle{file: s.adopt(attr.File), flags: r.Flags, isDirectory: attr.Mode.Kind() == fsproto.KindDirectory}
	if r.Flags&fsproto.OpenTruncate != 0 && attr.Size > 0 {
		if err := h.truncate(0); err != nil {
			h.release()
			return nil, err
		}
		attr.Size = 0
	}
	s.next++
	s.handles[s.next] = h
	return &fsproto.Opened{Handle: s.next, Attr: attr}, nil
}

func (s *session) close(number *fsproto.Handle) (ipc.Message, error) {
	h, open := s.handles[*number]
	if !open || *number == fsproto.Top {
		return nil, syscall.EBADF
	}
	delete(s.handles, *number)
	h.release()
	return nil, nil
}
