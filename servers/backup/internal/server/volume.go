package server

import (
	"path"
	"slices"
	"sync"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/internal/archive"
)

// A volume is the state that the connections of one volume share. It lasts while the volume has a connection.
type volume struct {
	archive.Archive
	changing sync.Mutex
	reading  sync.RWMutex // held for writing by a prune

	// Guarded by the server's lock.
	sessions []*session // oldest first
	writer   *session
}

// join adds x to its volume. If the volume has too many connections, join closes the oldest, whose client is likely to
// be gone.
func (s *Server) join(x *session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if x.volume = s.volumes[x.key]; x.volume == nil {
		x.volume = &volume{Archive: archive.Archive{Storage: s.Storage, Directory: path.Join(volumesName, x.key.String())}}
		if s.volumes[x.key] = x.volume; s.HasReserve {
			x.volume.Reserve = path.Join(reservesName, x.key.String())
		}
	}
	v := x.volume
	if v.sessions = append(v.sessions, x); len(v.sessions) > maxOfOneVolume {
		_ = v.sessions[len(v.sessions)-1-maxOfOneVolume].stream.Close()
	}
}

func (s *Server) leave(x *session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	v := x.volume
	if v.sessions = slices.DeleteFunc(v.sessions, func(other *session) bool { return other == x }); len(v.sessions) == 0 {
		delete(s.volumes, x.key)
	}
}

// takeOver makes x the writer. An earlier writer's client may be gone for good, and must not hold up the next backup.
func (x *session) takeOver() (release func()) {
	v := x.volume
	x.server.mu.Lock()
	if v.writer != nil && v.writer != x {
		_ = v.writer.stream.Close()
	}
	v.writer = x
	x.server.mu.Unlock()
	v.changing.Lock()
	return func() {
		v.changing.Unlock()
		x.server.mu.Lock()
		defer x.server.mu.Unlock()
		if v.writer == x {
			v.writer = nil
		}
	}
}

var errBusy = ipc.Explain(syscall.EBUSY, "a backup or a restore of the volume is under way, or a checkpoint is mounted; try again later")

// prune fails while a checkpoint is open. The caller must hold the changing lock.
func (v *volume) prune(policy archive.Policy) (int, error) {
	if !v.reading.TryLock() {
		return 0, errBusy
	}
	defer v.reading.Unlock()
	return v.Prune(policy)
}
