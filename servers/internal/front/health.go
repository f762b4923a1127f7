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
	event, err := newEventFD()
	if err != nil {
		return nil, err
	}
	s.watchers[s] = event
	shared, err := event.Dup()
	return &shared, err
}

func (s *session) stopWatching() {
	s.watching.Lock()
	defer s.watching.Unlock()
	if event, watches := s.watchers[s]; watches {
		delete(s.watchers, s)
		event.Close()
	}
}

func (s *Server) notifyWatchers() {
	s.backlogSeen.Store(new(time.Now()))
	s.watching.Lock()
	defer s.watching.Unlock()
	for _, event := range s.watchers {
		signalEvent(event)
	}
}

func newEventFD() (ipc.FD, error) {
	event, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	return ipc.FD(event), err
}

// signalEvent increments an eventfd. The write fails only if the eventfd is signalled already.
func signalEvent(event ipc.FD) { _, _ = unix.Write(int(event), []byte{1, 0, 0, 0, 0, 0, 0, 0}) }
