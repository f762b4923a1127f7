//go:build !minimal

package front

import (
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

const (
	backlogPause = 10 * time.Millisecond
	// maxBacklogSilence bounds the wait for a client that does not hand over its backlog although the volume is healthy.
	maxBacklogSilence = time.Minute
)

var errBehindBacklog = ipc.Explain(syscall.EBUSY, "a mount is still handing over what was written while the store was away")

func (s *session) declareBacklog(has *fsproto.Backlog) (ipc.Message, error) {
	if s.cache == nil {
		return nil, errNotCaching
	}
	s.setBacklog(s.cache, bool(*has))
	return nil, nil
}

func (s *Server) setBacklog(cache *clientCache, has bool) {
	switch had := cache.hasBacklog.Swap(has); {
	case has && !had:
		s.backlogSeen.Store(new(time.Now()))
		s.backlogs.Add(1)
	case had && !has:
		s.backlogs.Add(-1)
	}
}

// awaitBacklogs waits until no client has a backlog. Call it before a change of content. Two clients that both have a
// backlog do not wait for each other.
func (s *session) awaitBacklogs() error {
	for s.backlogs.Load() > 0 {
		if s.cache != nil && s.cache.hasBacklog.Load() {
			s.backlogSeen.Store(new(time.Now()))
			return nil
		}
		switch health := s.volume().Health(); {
		case health.Blocks:
			s.backlogSeen.Store(new(time.Now()))
		case health.Cause != nil:
			return health.Cause
		case time.Since(*s.backlogSeen.Load()) > maxBacklogSilence:
			return errBehindBacklog
		}
		time.Sleep(backlogPause)
	}
	return nil
}
