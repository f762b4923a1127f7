package blockserver

import (
	"errors"
	"io"
	"io/fs"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/storedir"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A store keeps the block server's promise.
//
// New blocks go straight into their containers, in any order (write.go). Every
// other write or discard is held in the journal, and carried out only once a
// checkpoint that includes it is durable (commit.go).
type store struct {
	files      *countingFS
	containers *containers
	ahead      *readAhead

	// writing admits one change at a time, and guards the fields below it.
	writing sync.Mutex
	session session
	// boundaries holds, for each container changed in place since the last commit, its length at that commit.
	boundaries map[blockproto.Container]blockproto.Position
	// leftovers is what an earlier block server wrote after its last commit, and nobody needs.
	leftovers blockproto.Extents
	idle      *time.Timer // cleans up after a checkpoint
	closed    bool

	// broken is a failed sync. Linux may have dropped the data, so trying again could lie, and reading
	// could look like damage. Only a successor, to which the writes are sent again, can go on.
	broken atomic.Pointer[error]

	// view is held for writing to change which blocks are read from the journal.
	view    sync.RWMutex
	journal *journal // nil until loaded
	frozen  *journal // as it was at a checkpoint that is being backed up, or nil
}

func newStore(files vfs.FS) *store {
	s := &store{files: &countingFS{FS: files}, boundaries: map[blockproto.Container]blockproto.Position{}}
	s.containers = newContainers(s.files)
	s.ahead = startReadAhead(s.containers.prefetch)
	return s
}

func (s *store) Close() {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.closed = true
	s.ahead.stop()
	_ = s.containers.presync.finish() // no commit follows
	s.containers.close()
	if s.journal != nil {
		s.journal.close()
	}
}

// Load changes nothing, so that a store that the fs server then refuses, such as
// one that a sync client has half delivered, stays as it was.
func (s *store) Load(request *blockproto.LoadRequest) (*blockproto.Loaded, error) {
	return s.load(request, false)
}

// Resume leaves out what will be sent again, which would otherwise take its room twice.
func (s *store) Resume(request *blockproto.LoadRequest) (*blockproto.Loaded, error) {
	return s.load(request, true)
}

func (s *store) load(request *blockproto.LoadRequest, isResent bool) (*blockproto.Loaded, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.view.Lock()
	defer s.view.Unlock()
	if s.journal == nil {
		if err := s.open(request, isResent); err != nil {
			return nil, err
		}
	}
	return &blockproto.Loaded{Checkpoint: s.journal.checkpoint, Transactions: blockproto.Count(len(s.journal.transactions))}, nil
}

func (s *store) open(request *blockproto.LoadRequest, isResent bool) error {
	if err := vfs.Lock(s.files, request.Writable); err != nil {
		return err
	}
	if s.containers.access = vfs.ReadOnly; request.Writable {
		s.containers.access = vfs.ReadWrite
	}
	j, uncommitted, err := openJournal(s.files, s.containers.access, request.Session, isResent)
	if err != nil {
		return err
	}
	if s.session, s.leftovers = request.Session, uncommitted; j.session == s.session && !isResent {
		s.leftovers = nil
		for _, grown := range uncommitted {
			if err := s.containers.inherit(grown.Container); err != nil {
				j.close()
				return err
			}
		}
	}
	s.journal = j
	return nil
}

func (s *store) Keys() (*blockproto.Keys, error) {
	var keys blockproto.Keys
	journal, err := s.files.Open(storedir.JournalName, vfs.ReadOnly)
	if keys.HasCheckpoint = err == nil; err == nil {
		err = journal.Close()
	}
	if ignoreMissing(err) != nil {
		return nil, err
	}
	file, err := s.files.Open(storedir.KeysName, vfs.ReadOnly)
	if errors.Is(err, fs.ErrNotExist) {
		return &keys, nil
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	keys.Slots, err = io.ReadAll(io.NewSectionReader(file, 0, blockproto.MaxRecord))
	return &keys, err
}

func (s *store) SetKeys(keys blockproto.Record) error {
	return s.change(func() error {
		file, err := replaceFile(s.files, storedir.KeysName, keys)
		if err != nil {
			return err
		}
		return errors.Join(file.Close(), s.files.SyncDir("."))
	})
}

// replaceFile returns the new file, whose name is not yet durable.
func replaceFile(files vfs.FS, name string, content []byte) (vfs.File, error) {
	temporary := name + storedir.DraftSuffix
	_ = files.Remove(temporary) // a crash may have left one; Truncate covers a failure
	file, err := files.Open(temporary, vfs.Create)
	if err != nil {
		return nil, err
	}
	if _, err = file.WriteAt(content, 0); err == nil {
		err = errors.Join(file.Truncate(int64(len(content))), file.Sync())
	}
	if err == nil {
		err = files.Rename(temporary, name)
	}
	if err != nil {
		_ = file.Close()
		return nil, err
	}
	return file, nil
}

func (s *store) Transaction(index blockproto.Count, out []byte) (int, error) {
	s.view.RLock()
	defer s.view.RUnlock()
	if s.journal == nil || int(index) >= len(s.journal.transactions) {
		return 0, syscall.EINVAL
	}
	at := s.journal.transactions[index]
	return at.length, readOrZero(s.journal.file, out[:at.length], at.offset)
}

// Read never waits for a write or a commit.
func (s *store) Read(extents blockproto.Extents, out []byte, frozen bool) error {
	defer func(began time.Time) { s.files.readTime.Add(int64(time.Since(began))) }(time.Now())
	s.view.RLock()
	defer s.view.RUnlock()
	if broken := s.broken.Load(); broken != nil {
		return *broken
	}
	held := s.journal
	if held == nil {
		return syscall.EINVAL
	}
	if frozen {
		if held = s.frozen; held == nil {
			return syscall.ESTALE
		}
	}
	for _, extent := range extents {
		s.ahead.observe(extent)
		s.files.blocks.Add(uint64(extent.End - extent.Start))
		if err := s.containers.read(extent, out[:service.SizeOf(extent)]); err != nil {
			return err
		}
		if err := held.overlay(extent, out); err != nil {
			return err
		}
		out = out[service.SizeOf(extent):]
	}
	return nil
}

// change runs one change to a loaded store, after clearing up what a crash left.
func (s *store) change(do func() error) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if broken := s.broken.Load(); broken != nil {
		return *broken
	}
	if s.journal == nil || s.closed || s.containers.access == vfs.ReadOnly {
		return syscall.EROFS
	}
	if err := s.clearUp(); err != nil {
		return err
	}
	err := do()
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) { // a backup must not keep removals from making room
		s.view.Lock()
		defer s.view.Unlock()
		s.frozen = nil
	}
	return err
}

// clearUp does its work once, before the first change.
func (s *store) clearUp() error {
	for ; len(s.leftovers) > 0; s.leftovers = s.leftovers[1:] {
		if err := s.containers.discard(s.leftovers[0]); err != nil {
			return err
		}
	}
	j := s.journal
	if j.unproven != 0 && (j.unproven < j.end || j.hasStaleTail) {
		if err := j.rewriteEnd(); err != nil {
			return err
		}
		if err := s.synced(j.file.Sync()); err != nil {
			return err
		}
	}
	j.unproven = 0
	return nil
}
