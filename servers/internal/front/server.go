// Package front serves a volume through directory capabilities. The fs server and the share server both use it.
//
// Everybody trusts it to keep each client within its capability. It trusts the volume and the dataspace provider, and
// no client. Of this module, it may import only ipc, the protocols, servers/internal/volume and servers/stage.
package front

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

// An Identity is what sealed memory said of the volume.
type Identity struct {
	ID          string
	KeysDamaged bool
}

// A Server is what all capabilities of one volume share.
type Server struct {
	served   atomic.Pointer[volume.Volume]
	identity Identity
	provider *ipc.Cap // nil if files cannot be mapped

	mu     sync.Mutex
	files  map[fsproto.FileNumber]*file
	mapped map[*file]struct{}
	losses uint64 // how often changes to a mapped file were dropped
	lost   error  // the last such loss

	serverParts
}

// NewServer returns a server for a volume. The dataspace provider may be nil.
func NewServer(served volume.Volume, identity Identity, provider *ipc.Cap) *Server {
	s := &Server{
		identity: identity, provider: provider,
		files: map[fsproto.FileNumber]*file{}, mapped: map[*file]struct{}{},
	}
	s.served.Store(&served)
	s.beginParts()
	return s
}

func (s *Server) volume() volume.Volume { return recorded(s.Volume(), false) }

// Volume returns the volume that is served now. A move to another line replaces the volume.
func (s *Server) Volume() volume.Volume { return *s.served.Load() }

// Sync makes all changes durable, those in mapped pages included.
func (s *Server) Sync() error {
	failure := s.flushMapped()
	return cmp.Or(s.volume().Sync(), failure)
}

func (s *Server) flushMapped() (failure error) {
	s.mu.Lock()
	mapped := slices.Collect(maps.Keys(s.mapped))
	s.mu.Unlock()
	for _, f := range mapped {
		failure = cmp.Or(failure, f.flush(dsproto.Span{End: math.MaxUint64}))
	}
	return failure
}

func (s *Server) noteLoss(why error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.losses++
	s.lost = ipc.Explain(syscall.EIO, "changes to a mapped file were lost: "+why.Error())
}

// sync is [Server.Sync] for a client. Once mapped pages have been lost during the life of the client's capability, it
// fails for good. A caching client is exempt, because it maps nothing and syncs for the sake of one file.
func (s *session) sync() error {
	err := s.Sync()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.losses > s.earlierLosses && !s.isCaching() {
		return cmp.Or(err, s.lost)
	}
	return err
}

// Lost reports pages that were dropped before they had been written back.
func (s *Server) Lost() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lost
}

// adopt takes over one opening of a file in the volume.
func (s *Server) adopt(number fsproto.FileNumber) *file {
	s.mu.Lock()
	defer s.mu.Unlock()
	f := s.files[number]
	if f == nil {
		f = &file{server: s}
		f.present.Store(uint64(number))
		s.files[number] = f
	}
	f.users++
	return f
}

// retain opens an open file once more.
func (s *Server) retain(number fsproto.FileNumber) *file {
	s.volume().Retain(number)
	return s.adopt(number)
}

func (f *file) release() {
	s := f.server
	defer s.holdNumbers()()
	s.mu.Lock()
	if f.users--; f.users == 0 {
		delete(s.files, f.number())
	}
	s.mu.Unlock()
	s.volume().Release(f.number())
}
