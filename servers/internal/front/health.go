//go:build !minimal

package front

import (
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
)

func (s *session) watchHealth() (ipc.Message, error) {
	s.watching.Lock()
	defer s.watching.Unlock()
	if _, watches := s.watchers[s]; watches {
		return nil, syscall.EEXIST
	}
	bell, err := newBell()
	if err != nil {
		return nil, err
	}
	s.watchers[s] = bell
	shared, err := bell.Dup()
	return &shared, err
}

func (s *session) stopWatching() {
	s.watching.Lock()
	defer s.watching.Unlock()
	if bell, watches := s.watchers[s]; watches {
		delete(s.watchers, s)
		bell.Close()
	}
}

func (s *Server) tellWatchers() {
	s.backlogSeen.Store(new(time.Now()))
	s.watching.Lock()
	defer s.watching.Unlock()
	for _, bell := range s.watchers {
		ring(bell)
	}
}

func newBell() (ipc.FD, error) {
	bell, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	return ipc.FD(bell), err
}

// ring fails only for a bell that is ringing already.
func ring(bell ipc.FD) { _, _ = unix.Write(int(bell), []byte{1, 0, 0, 0, 0, 0, 0, 0}) }
