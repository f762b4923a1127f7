package segments

import (
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A server is a block server's store, which is opened when the fs server gives the layout key.
type server struct {
	config  Config
	counted *storage.Counted

	opening sync.Mutex
	opened  atomic.Pointer[Store]
	blocks  atomic.Uint64
}

// NewServer takes over the storage.
func NewServer(config Config) service.Lines {
	counted := storage.Count(config.Storage)
	config.Storage = counted
	return &server{config: config, counted: counted}
}

var errNotOpen = ipc.Explain(syscall.EINVAL, "the store has not been opened with its layout key")

func (v *server) with(use func(*Store) error) error {
	if s := v.opened.Load(); s != nil {
		return use(s)
	}
	return errNotOpen
}

func (v *server) Open(request *blockproto.Opening) (*blockproto.Opened, error) {
	v.opening.Lock()
	defer v.opening.Unlock()
	if v.opened.Load() == nil {
		s, err := Open(v.config, *request)
		if err != nil {
			return nil, err
		}
		v.opened.Store(s)
	}
	s := v.opened.Load()
	return &blockproto.Opened{
		Loaded: blockproto.Loaded{Checkpoint: s.Checkpointed, Transactions: blockproto.Count(len(s.Transactions))}, Last: s.Last,
		Lines: s.Others.Lines[:min(len(s.Others.Lines), blockproto.MaxLines)], IsArriving: s.Others.IsArriving, IsIncomplete: s.IsIncomplete,
		Advice: blockproto.Advice{WantsCheckpoint: s.WantsCheckpoint()},
	}, nil
}

func (v *server) Keys() (*blockproto.Keys, error) { return Keys(v.config.Storage) }

func (v *server) SetKeys(keys blockproto.Record) error {
	return v.with(func(s *Store) error { return s.change(func() error { return SetKeys(s.storage, keys) }) })
}

func (v *server) Transaction(at blockproto.Count, out []byte) (n int, err error) {
	err = v.with(func(s *Store) error {
		if int(at) >= len(s.Transactions) {
			return syscall.EINVAL
		}
		n = copy(out, s.Transactions[at])
		return nil
	})
	return n, err
}

func (v *server) Read(extents blockproto.Extents, out []byte, frozen bool) error {
	for _, extent := range extents {
		v.blocks.Add(uint64(extent.End - extent.Start))
	}
	return v.with(func(s *Store) error { return s.Read(extents, out, frozen) })
}

func (v *server) Write(batch *blockproto.Batch, blocks []byte) error {
	v.blocks.Add(uint64(batch.Bytes() / slotSize))
	return v.with(func(s *Store) error { return s.Write(batch, blocks[:batch.Bytes()]) })
}

func (v *server) advise(commit func(*Store) error) (*blockproto.Advice, error) {
	if err := v.with(commit); err != nil {
		return nil, err
	}
	return &blockproto.Advice{WantsCheckpoint: v.opened.Load().WantsCheckpoint()}, nil
}

func (v *server) CommitAs(label Label, batch *blockproto.Batch, blocks, transaction []byte) (*blockproto.Advice, error) {
	v.blocks.Add(uint64(batch.Bytes() / slotSize))
	return v.advise(func(s *Store) error { return s.Commit(label, batch, blocks[:batch.Bytes()], transaction) })
}

func (v *server) CheckpointAs(label Label, checkpoint blockproto.Record) (*blockproto.Advice, error) {
	return v.advise(func(s *Store) error { return s.Checkpoint(label, checkpoint) })
}

func (v *server) Freeze(frozen bool) error {
	return v.with(func(s *Store) error { return s.Freeze(frozen) })
}

func (v *server) Strangers() (*blockproto.Strangers, error) {
	var found service.StrangerList
	err := v.with(func(s *Store) error {
		for _, name := range slices.Sorted(slices.Values(s.Others.Strangers)) {
			found.Add(name)
		}
		return nil
	})
	return &found.Strangers, err
}

// Space leaves out the reserve. Storage that does not tell its size has a pebibyte free.
func (v *server) Space() (*blockproto.Space, error) {
	total, free := v.config.Storage.Space()
	if total == 0 {
		total, free = 1<<50, 1<<50
	}
	space := &blockproto.Space{Total: total / slotSize, Free: free / slotSize}
	if s := v.opened.Load(); s != nil {
		space.Free -= min(space.Free, uint64(s.reserve))
	}
	return space, nil
}

func (v *server) Counters() *blockproto.Counters {
	return &blockproto.Counters{Syncs: v.counted.Syncs.Load(), Bytes: v.counted.Bytes.Load(), Blocks: v.blocks.Load()}
}

func (v *server) Activity() blockproto.Count { return blockproto.Count(v.counted.Answers.Load()) }

func (v *server) Close() {
	if s := v.opened.Load(); s != nil {
		s.Close()
	}
	v.config.Storage.Close()
}
