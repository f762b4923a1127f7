package segments

import (
	"log"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A server is a block server's store, which is opened when the fs server gives the layout key.
type server struct {
	config  Config
	counted *storage.Counted
	list    locationList

	listed               atomic.Pointer[listing] // the fs server asks for the keys right before it opens the store
	hasLoggedNoKeys      atomic.Bool
	hasLoggedConflict    atomic.Bool
	opening              sync.Mutex
	opened               atomic.Pointer[Store]
	blocks, journalBytes atomic.Uint64
	readTime             atomic.Int64
	inFlight             atomic.Int32 // how many calls are running
	lastProgress         atomic.Int64 // when a call last ended, or the first of the running calls began
}

// NewServer returns the store for a block server, and takes over the storage.
func NewServer(config Config) service.Store {
	counted := storage.Count(config.Storage)
	config.Storage, config.views = counted, newViews()
	return &server{config: config, counted: counted}
}

var errNotOpen = ipc.Explain(syscall.EINVAL, "the store has not been opened")

func (v *server) withStore(use func(*Store) error) error {
	s := v.opened.Load()
	if s == nil {
		return errNotOpen
	}
	if v.inFlight.Add(1) == 1 {
		v.lastProgress.Store(time.Now().UnixNano())
	}
	defer v.inFlight.Add(-1)
	defer func() { v.lastProgress.Store(time.Now().UnixNano()) }()
	return use(s)
}

func (v *server) open(request *blockproto.Opening, isUnlabelled bool) (*Store, error) {
	v.opening.Lock()
	defer v.opening.Unlock()
	config := v.config
	switch s := v.opened.Load(); {
	case s == nil:
	case isUnlabelled || request.Choice != blockproto.Resumed || request.Session == s.request.Session:
		return s, nil
	default:
		s.Close()
		s.removeDraft()
	}
	config.isUnlabelled, config.listed = isUnlabelled, v.listed.Swap(nil)
	defer v.list.forgetSegments()
	s, err := Open(config, *request)
	if v.opened.Store(s); err == nil {
		logOtherLines(s, request)
	}
	return s, err
}

// logOtherLines tells the user about other lines. It says nothing if the fs server is about to refuse the opening with its own
// message.
func logOtherLines(s *Store, request *blockproto.Opening) {
	others, isNewest := s.Others, request.Choice == blockproto.Newest
	switch {
	case request.GivesUpOthers && (isNewest && !others.IsArriving || request.Choice == blockproto.Exact && s.Last == request.Wanted):
		for _, line := range others.Lines[:min(len(others.Lines), blockproto.MaxLines)] {
			if !isNewest || others.givenUp.covers(line) {
				log.Printf("another line is given up; until its files are removed, '--accept-stale --line %s' reads it", lineName(line))
			}
		}
		if others.IsArriving {
			log.Print("changes that are still arriving are given up too; the machine that has made them can still read them, until it runs 'tfs adopt STORE'")
		}
	case request.GivesUpOthers || !isNewest:
	case others.IsArriving:
		log.Print("another machine's changes are still arriving, and are not shown yet")
	case len(s.Checkpointed) == 0 && request.Wanted != Label{}:
		log.Print("the store has no state; if a sync client is delivering it, its files may still be arriving")
	case len(others.Lines) > 0 && s.IsIncomplete:
		log.Print("this machine's line lacks files, which another machine may have removed before it knew of this machine")
	case len(others.damaged) > 0:
		log.Printf("the line %s lacks files, which this machine has removed before it knew of that line", lineName(others.damaged[0]))
	}
}

func loadedOf(s *Store) blockproto.Loaded {
	return blockproto.Loaded{Checkpoint: s.Checkpointed, Transactions: blockproto.Count(len(s.Transactions))}
}

func (v *server) Open(request *blockproto.Opening) (*blockproto.Opened, error) {
	s, err := v.open(request, false)
	if err != nil {
		return nil, err
	}
	return &blockproto.Opened{
		Loaded: loadedOf(s), Last: s.Last, Lines: s.Others.Lines[:min(len(s.Others.Lines), blockproto.MaxLines)], IsArriving: s.Others.IsArriving,
		Incomplete: s.Others.Incomplete, Advice: blockproto.Advice{WantsCheckpoint: s.WantsCheckpoint()},
	}, nil
}

func (v *server) Load(request *blockproto.Opening) (*blockproto.Loaded, error) {
	s, err := v.open(request, true)
	if err != nil {
		return nil, err
	}
	return new(loadedOf(s)), nil
}

func (v *server) Keys() (*blockproto.Keys, error) {
	listed, err := listNames(v.config.Storage)
	if err != nil {
		return nil, err
	}
	if listed.hasSizes() {
		v.listed.Store(&listed)
	}
	keys, hasConflict, err := keysIn(v.config, listed)
	if hasConflict && !v.hasLoggedConflict.Swap(true) {
		log.Print("two machines have changed the key slots independently, and only one change is in force; see 'tfs key list STORE', and repeat the other change or run 'tfs adopt STORE'")
	}
	if err == nil && len(keys.Slots) == 0 && keys.HasCheckpoint && len(listed.keys) == 0 && !v.hasLoggedNoKeys.Swap(true) {
		log.Print("the store has no key slots; if a sync client is delivering it, they may still be arriving")
	}
	return keys, err
}

func (v *server) SetKeys(keys blockproto.Record) error {
	return v.withStore(func(s *Store) error { return s.change(func() error { return setKeys(s.config, keys) }) })
}

func (v *server) Transaction(at blockproto.TransactionAt, out []byte) (n int, err error) {
	err = v.withStore(func(s *Store) error {
		return s.withView(at.Line, func(line *Store) error {
			if int(at.Index) >= len(line.Transactions) {
				return syscall.EINVAL
			}
			n = copy(out, line.Transactions[at.Index])
			return nil
		})
	})
	return n, err
}

func (v *server) LoadLine(line Label) (*blockproto.Loaded, error) {
	var loaded blockproto.Loaded
	return &loaded, v.withStore(func(s *Store) (err error) {
		loaded, err = s.LoadLine(line)
		return err
	})
}

var errStalled = ipc.Explain(syscall.EBUSY, "another call is waiting for the storage")

// Survey fails while another call is stuck in the storage, since the survey's reads would count as that call's progress.
func (v *server) Survey() (*blockproto.Survey, error) {
	s := v.opened.Load()
	if s == nil {
		return nil, errNotOpen
	}
	if v.inFlight.Load() > 0 && time.Since(time.Unix(0, v.lastProgress.Load())) > time.Second {
		return nil, errStalled
	}
	return s.Survey()
}

func (v *server) Forget(id blockproto.Machine) error {
	return v.withStore(func(s *Store) error { return s.Forget(machineid.ID(id)) })
}

func (v *server) Read(extents blockproto.Extents, out []byte, frozen bool) error {
	defer func(began time.Time) { v.readTime.Add(int64(time.Since(began))) }(time.Now())
	v.countBlocks(extents)
	return v.withStore(func(s *Store) error {
		err := s.Read(extents, out, frozen)
		for i := 0; err == nil && !frozen && i < len(extents); i++ {
			v.list.listAround(s, extents[i])
		}
		return err
	})
}

func (v *server) countBlocks(extents blockproto.Extents) {
	for _, extent := range extents {
		v.blocks.Add(uint64(extent.End - extent.Start))
	}
}

func (v *server) Write(batch *blockproto.Batch, blocks []byte) error {
	v.blocks.Add(uint64(batch.Bytes() / slotSize))
	return v.withStore(func(s *Store) error { return s.Write(batch, blocks[:batch.Bytes()]) })
}

func (v *server) advise(commit func(*Store) error) (*blockproto.Advice, error) {
	if err := v.withStore(commit); err != nil {
		return nil, err
	}
	return &blockproto.Advice{WantsCheckpoint: v.opened.Load().WantsCheckpoint()}, nil
}

func (v *server) Commit(label Label, batch *blockproto.Batch, blocks, transaction []byte) (*blockproto.Advice, error) {
	v.blocks.Add(uint64(batch.Bytes() / slotSize))
	v.journalBytes.Add(uint64(len(transaction)))
	return v.advise(func(s *Store) error { return s.Commit(label, batch, blocks[:batch.Bytes()], transaction) })
}

func (v *server) Checkpoint(request *blockproto.LabelledCheckpoint) (*blockproto.Advice, error) {
	defer v.list.forgetSegments()
	return v.advise(func(s *Store) error { return s.Checkpoint(request) })
}

func (v *server) ReadAt(request *blockproto.ReadAt, out []byte) error {
	v.countBlocks(request.Extents)
	return v.withStore(func(s *Store) error { return s.ReadAt(request, out) })
}

func (v *server) Held(first blockproto.Snapshot) (held *blockproto.Held, err error) {
	err = v.withStore(func(s *Store) (err error) {
		held, err = s.Held(first)
		return err
	})
	return held, err
}

func (v *server) Freeze(frozen bool) error {
	return v.withStore(func(s *Store) error { return s.Freeze(frozen) })
}

func (v *server) Status() (status *blockproto.Status, err error) {
	err = v.withStore(func(s *Store) error {
		status = s.Status()
		return nil
	})
	return status, err
}

func (v *server) Vanished() (count blockproto.Count, err error) {
	err = v.withStore(func(s *Store) (err error) {
		count, err = s.Vanished()
		return err
	})
	return count, err
}

func (v *server) KeepTwice(containers blockproto.Containers) error {
	return v.withStore(func(s *Store) error { return s.KeepTwice(containers) })
}

func (v *server) Compact(request *blockproto.Compaction) (*blockproto.Advice, error) {
	var advice blockproto.Advice
	return &advice, v.withStore(func(s *Store) (err error) {
		advice.WantsCheckpoint, err = s.PlanCompaction(*request)
		return err
	})
}

func (v *server) Strangers() (*blockproto.Strangers, error) {
	var found blockproto.Strangers
	return &found, v.withStore(func(s *Store) error {
		used := 0
		for _, name := range slices.Sorted(slices.Values(s.UnknownFiles)) {
			if used += len(name) + 2; used > ipc.MaxMessage/2 {
				found.More++
			} else {
				found.Names = append(found.Names, name)
			}
		}
		return nil
	})
}

// Space leaves out the reserve. Storage that does not report its size counts as having a pebibyte free.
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

func (v *server) Disk() *blockproto.Disk { return v.config.Storage.Disk() }

func (v *server) Counters() *blockproto.Counters {
	return &blockproto.Counters{
		Syncs: v.counted.Syncs.Load(), Bytes: v.counted.Bytes.Load(), Blocks: v.blocks.Load(),
		JournalBytes: v.journalBytes.Load(), ReadTime: time.Duration(v.readTime.Load()),
	}
}

func (v *server) Activity() blockproto.Count {
	return blockproto.Count(v.counted.Completed.Load() + v.counted.Progress() + v.config.Format1.Progress())
}

func (v *server) Close() {
	if s := v.opened.Load(); s != nil {
		s.Close()
	}
	v.config.views.close()
	v.config.Storage.Close()
}
