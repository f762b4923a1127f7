//go:build !minimal

package store

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	// MaxWaitingWhenFull is how many blocks and changes may wait in the cache while the disk is nearly full.
	// A checkpoint must store them all before it frees anything, and the store's reserve may be small.
	MaxWaitingWhenFull = 16
	// nearlyFull, in blocks, is twice what the cache lets wait for the store.
	nearlyFull = 16 << 20 / blockproto.BlockSize
	// An answer about the disk stays valid for validityFactor times as long as the call has taken, within the bounds
	// below.
	validityFactor           = 20
	minValidity, maxValidity = 10 * time.Millisecond, 5 * time.Second
)

// A diskState is the store's last answer about its disk.
type diskState struct {
	sync.Mutex
	validUntil time.Time
	margin     atomic.Int64 // blocks that can still be written before the disk is nearly full
}

// Space returns what the store says of its disk, which nothing can check.
func (s *Store) Space() (space blockproto.Space, err error) {
	reader := s.idle.Take()
	defer s.idle.Put(reader)
	err = s.query(reader, 1, blockproto.OpSpace, nil, &space)
	return space, err
}

// IsNearlyFull reports that the disk may not take all that could wait in the cache. A hostile block server can only
// waste time by saying so.
func (s *Store) IsNearlyFull() bool {
	s.disk.Lock()
	defer s.disk.Unlock()
	if began := time.Now(); began.After(s.disk.validUntil) {
		space, err := s.Space()
		if err != nil { // the next write meets the failure again
			return false
		}
		s.disk.margin.Store(int64(min(space.Free, math.MaxInt32)) - nearlyFull)
		s.disk.validUntil = time.Now().Add(min(max(validityFactor*time.Since(began), minValidity), maxValidity))
	}
	return s.disk.margin.Load() < 0
}
