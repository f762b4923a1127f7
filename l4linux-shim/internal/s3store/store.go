// Package s3store keeps the block server's promise in a bucket.
//
// Blocks are appended to packs, and no pack ever changes. A commit uploads what is left, and
// then replaces the head, on condition that nobody else has. Nobody trusts any of this.
package s3store

import (
	"encoding/binary"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucket"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const blockSize = blockproto.BlockSize

// A Store is one opening of a bucket.
type Store struct {
	bucket   *bucket.Bucket
	cache    *bucket.Cache
	headName string
	readTime atomic.Int64
	commits  atomic.Uint64

	// writing admits one change at a time, and guards the fields below it.
	writing sync.Mutex
	writer

	// view guards what reads look at. Whoever changes that holds both locks.
	view    sync.RWMutex
	state   *state // nil until loaded
	frozen  *places
	outbox  map[objectID]*pack // those that are not in the bucket yet
	headTag bucket.Condition
}

// New returns the store in a bucket, or if isStaged the one that is to replace it.
func New(b *bucket.Bucket, isStaged bool) *Store {
	s := &Store{bucket: b, cache: bucket.NewCache(b), headName: headName, outbox: map[objectID]*pack{}}
	if isStaged {
		s.headName = stagedName
	}
	return s
}

// readHead returns an empty one if there is none.
func (s *Store) readHead(name string) (h head, tag bucket.Condition, err error) {
	found, err := s.bucket.Get(name, 0, 0)
	if errors.Is(err, syscall.ENOENT) {
		return h, bucket.IfNew, nil
	}
	if err != nil {
		return h, "", err
	}
	if err := decode(found.Data, &h); err != nil {
		return head{}, found.Tag, err
	}
	return h, found.Tag, nil
}

// Keys implements [service.Head].
func (s *Store) Keys() (*blockproto.Keys, error) {
	h, _, err := s.readHead(s.headName)
	if errors.Is(err, errDamaged) { // the trusted side finds that out for itself
		return &blockproto.Keys{HasCheckpoint: true}, nil
	}
	return &blockproto.Keys{Slots: h.keys, HasCheckpoint: len(h.logs)+len(h.tail) > 0}, err
}

// Load implements [service.Head].
func (s *Store) Load(request *blockproto.LoadRequest) (*blockproto.Loaded, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.view.Lock()
	defer s.view.Unlock()
	if s.state == nil {
		if err := s.open(request); errors.Is(err, errDamaged) {
			return &blockproto.Loaded{}, nil
		} else if err != nil {
			return nil, err
		}
	}
	return &blockproto.Loaded{Checkpoint: s.state.checkpoint, Transactions: blockproto.Count(len(s.state.transactions))}, nil
}

// Resume implements [service.Head]. The bucket has nothing that follows the last commit.
func (s *Store) Resume(request *blockproto.LoadRequest) (*blockproto.Loaded, error) {
	return s.Load(request)
}

func (s *Store) open(request *blockproto.LoadRequest) (err error) {
	if request.Writable && s.headName == stagedName {
		return s.beginStaging()
	}
	var loaded *state
	for missed := bucket.Always; ; missed = s.headTag {
		if s.head, s.headTag, err = s.readHead(s.headName); err != nil {
			return err
		}
		if s.headTag == missed {
			return errDamaged
		}
		if loaded, err = s.replay(); !errors.Is(err, syscall.ENOENT) { // or a writer has just collected a log
			break
		}
	}
	if err != nil {
		return err
	}
	// A successor goes on with its predecessor's provisional blocks, in the same session.
	writer := binary.LittleEndian.Uint32(request.Session[:])
	resumes := request.Writable && writer != 0 && writer == s.head.by.writer
	if !resumes {
		loaded.apply(entry{kind: kindSession})
	}
	loaded.forgetDeadPacks()
	if s.state = loaded; request.Writable {
		s.beginWriting(s.head.by.epoch+1, writer)
	}
	if resumes {
		s.unlogged = nil
	}
	return nil
}

func (s *Store) replay() (*state, error) {
	loaded := newState()
	s.logged = 0
	for some := range slices.Chunk(s.head.logs, 2*bucket.Parallel) {
		logs := make([]entries, len(some))
		var fetching errgroup.Group
		for i, id := range some {
			fetching.Go(func() error {
				found, err := s.bucket.Get(id.name(), 0, 0)
				if err != nil {
					return err
				}
				return decode(found.Data, &logs[i])
			})
		}
		if err := fetching.Wait(); err != nil {
			return nil, err
		}
		for _, log := range logs {
			s.logged += log.weight()
			for _, e := range log {
				loaded.apply(e)
			}
		}
	}
	for _, e := range s.head.tail {
		loaded.apply(e)
	}
	return loaded, nil
}

// Transaction implements [service.Head].
func (s *Store) Transaction(index blockproto.Count, out []byte) (int, error) {
	s.view.RLock()
	defer s.view.RUnlock()
	if s.state == nil || int(index) >= len(s.state.transactions) {
		return 0, syscall.EINVAL
	}
	return copy(out, s.state.transactions[index]), nil
}

// Freeze implements [service.Head].
func (s *Store) Freeze(frozen bool) error {
	return s.change(func() error {
		s.view.Lock()
		defer s.view.Unlock()
		if s.frozen = nil; frozen {
			s.frozen = new(s.state.base.clone())
		}
		return nil
	})
}

// Strangers implements [service.Head].
func (s *Store) Strangers() (*blockproto.Strangers, error) {
	var found service.StrangerList
	err := s.bucket.List("", true, func(name string, _ int64) {
		if _, isOurs := parseName(name); !isOurs && name != headName && name != stagedName {
			found.Add(name)
		}
	})
	return &found.Strangers, err
}

// Space says that a pebibyte is free, since a bucket has no size.
func (s *Store) Space() (*blockproto.Space, error) {
	s.view.RLock()
	defer s.view.RUnlock()
	space := &blockproto.Space{Total: 1 << 50 / blockSize, Free: 1 << 50 / blockSize}
	if s.state != nil {
		for _, blocks := range s.state.packs {
			space.Total += uint64(blocks)
		}
	}
	return space, nil
}

// Counters implements [service.Head].
func (s *Store) Counters() *blockproto.Counters {
	return &blockproto.Counters{Syncs: s.commits.Load(), Bytes: s.bucket.Bytes.Load(), ReadTime: time.Duration(s.readTime.Load())}
}

// Activity implements [service.Head].
func (s *Store) Activity() blockproto.Count { return blockproto.Count(s.bucket.Moved.Load()) }

// Close waits for what is being collected.
func (s *Store) Close() { s.collecting.Wait() }
