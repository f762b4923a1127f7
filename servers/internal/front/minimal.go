//go:build minimal

package front

import (
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

// No client of a minimal fs server caches, and its volume stays on one line.
type (
	serverParts  struct{}
	sessionParts struct{}
)

// Root returns the object that stands for the whole volume.
func (s *Server) Root() ipc.Object { return s.newSession(nil) }

func (s *session) Invoke(call *ipc.Call) (ipc.Message, error) { return s.invoke(call) }

func (*Server) beginParts()                                {}
func (*Server) holdNumbers() func()                        { return func() {} }
func (*Server) newSessionParts() sessionParts              { return sessionParts{} }
func (*session) enter() func()                             { return func() {} }
func (*session) isCaching() bool                           { return false }
func (*session) joinCacheOf(*session)                      {}
func (*session) leaveParts()                               {}
func (*session) awaitBacklogs() error                      { return nil }
func (*session) statForCache(volume.Place) fsproto.Attr    { return fsproto.Attr{} }
func (*session) invokePart(*ipc.Call) (ipc.Message, error) { return nil, ipc.ErrMinimal }
func (*session) createPinned(volume.Place, fsproto.NewFile) (ipc.Message, error) {
	return nil, ipc.ErrMinimal
}
func recorded(served volume.Volume, _ bool) volume.Volume { return served }
func checkPresent(fsproto.FileNumber) error               { return nil }

func (s *session) find(number fsproto.Handle) (handle, bool) {
	h, open := s.handles[number]
	return h, open
}
