package blockserver

import (
	"errors"
	"io"
	"io/fs"
	"sync"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	keysName = "keys"
	// lockPatience lets a command that was just killed finish dying.
	lockPatience = 3 * time.Second
)

// A store keeps the block server's promise.
//
// A block past its container's committed end is new: no commit needs what is
// there, so it goes straight in. Every other write or discard is held in the
// journal, and carried out only after the commit that includes it is durable.
type store struct {
	files      vfs.FS
	containers *containers
	ahead      *readAhead

	// writing admits one change at a time, and guards the fields below it.
	writing sync.Mutex
	// boundaries holds, for each container changed since the last commit, the
	// position from which blocks are new.
	boundaries map[blockproto.Container]blockproto.Position
	// leftovers is what an earlier run wrote after its last commit.
	leftovers blockproto.Extents
	// broken is a failed sync. Linux may have dropped the data, so trying again could lie.
	broken error

	// view is held for writing to change which blocks are read from the journal.
	view    sync.RWMutex
	journal *journal // nil until loaded
}

func newStore(files vfs.FS) *store {
	s := &store{files: files, containers: newContainers(files), boundaries: map[blockproto.Container]blockproto.Position{}}
	s.ahead = startReadAhead(s.containers.prefetch)
	return s
}

func (s *store) close() {
	s.ahead.stop()
	s.containers.close()
	if s.journal != nil {
		s.journal.close()
	}
}

// load changes nothing, so that a store that the fs server then refuses, such as
// one that a sync client has half delivered, stays as it was.
func (s *store) load(writable bool) (*blockproto.Loaded, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.view.Lock()
	defer s.view.Unlock()
	if s.journal != nil {
		return nil, syscall.EINVAL
	}
	for deadline := time.Now().Add(lockPatience); s.files.TryLock(writable) != nil; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			return nil, syscall.EBUSY
		}
	}
	if s.containers.access = vfs.ReadOnly; writable {
		s.containers.access = vfs.ReadWrite
	}
	keys, err := s.readKeys()
	if err != nil {
		return nil, err
	}
	if s.journal, s.leftovers, err = openJournal(s.files, s.containers.access); err != nil {
		return nil, err
	}
	return &blockproto.Loaded{Keys: keys, Checkpoint: s.journal.checkpoint}, nil
}

func (s *store) readKeys() (blockproto.Record, error) {
	file, err := s.files.Open(keysName, vfs.ReadOnly)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.NewSectionReader(file, 0, blockproto.MaxRecord))
}

func (s *store) setKeys(keys blockproto.Record) error {
	return s.change(func() error {
		file, err := replaceFile(s.files, keysName, keys)
		if err != nil {
			return err
		}
		return errors.Join(file.Close(), s.files.SyncDir("."))
	})
}

// replaceFile returns the new file, whose name is not yet durable.
func replaceFile(files vfs.FS, name string, content []byte) (vfs.File, error) {
	temporary := name + ".new"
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

func (s *store) read(extents blockproto.Extents, out []byte) error {
	s.view.RLock()
	defer s.view.RUnlock()
	if s.journal == nil {
		return syscall.EINVAL
	}
	for _, extent := range extents {
		s.ahead.observe(extent)
		if err := s.containers.read(extent, out[:sizeOf(extent)]); err != nil {
			return err
		}
		if err := s.journal.overlay(extent, out); err != nil {
			return err
		}
		out = out[sizeOf(extent):]
	}
	return nil
}

// change runs one change to a loaded store, after clearing up what a crash left.
func (s *store) change(do func() error) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	switch {
	case s.broken != nil:
		return s.broken
	case s.journal == nil || s.containers.access == vfs.ReadOnly:
		return syscall.EROFS
	}
	for ; len(s.leftovers) > 0; s.leftovers = s.leftovers[1:] {
		if err := s.containers.discard(s.leftovers[0]); err != nil {
			return err
		}
	}
	return do()
}

func (s *store) write(batch *blockproto.Batch, data []byte) error {
	return s.change(func() error {
		var held, direct []record
		for _, extent := range batch.Discards {
			if err := s.route(record{kind: kindDiscard, Extent: extent}, &held, &direct); err != nil {
				return err
			}
		}
		for _, extent := range batch.Writes {
			if err := s.route(record{kindWrite, extent, data[:sizeOf(extent)]}, &held, &direct); err != nil {
				return err
			}
			data = data[sizeOf(extent):]
		}
		if err := s.appendToJournal(held); err != nil {
			clear(s.boundaries) // their records are lost; the sizes found next are no smaller
			return err
		}
		for _, r := range direct {
			if err := s.carryOut(r); err != nil {
				return err
			}
		}
		return nil
	})
}

// route decides whether a change can be carried out now or must be held.
func (s *store) route(r record, held, direct *[]record) error {
	boundary, known := s.boundaries[r.Container]
	if !known && s.journal.file != nil { // with no checkpoint, every block is new
		var err error
		if boundary, err = s.containers.length(r.Container); err != nil {
			return err
		}
		if s.journal.shortens[r.Container] {
			boundary = blockproto.MaxPosition
		} else {
			*held = append(*held, record{kind: kindGrowth, Extent: tail(r.Container, boundary)})
		}
		s.boundaries[r.Container] = boundary
	}
	switch {
	case r.Start >= boundary:
		*direct = append(*direct, r)
	case r.End <= boundary:
		*held = append(*held, r)
	case r.kind == kindWrite:
		before, after := r.splitAt(boundary)
		*held, *direct = append(*held, before), append(*direct, after)
	default: // carried out later, this discard would take any new block with it
		*held = append(*held, r)
		s.boundaries[r.Container] = blockproto.MaxPosition
	}
	return nil
}

func tail(container blockproto.Container, from blockproto.Position) blockproto.Extent {
	return blockproto.Extent{Container: container, Start: from, End: blockproto.MaxPosition}
}

func (s *store) appendToJournal(records []record) error {
	offset, err := s.journal.append(records)
	if err != nil {
		return err
	}
	s.view.Lock()
	defer s.view.Unlock()
	for _, r := range records {
		s.journal.index(r, offset)
		offset += r.size()
	}
	return nil
}

func (s *store) carryOut(r record) error {
	if r.kind == kindWrite {
		return s.containers.write(r.Extent, r.payload)
	}
	return s.containers.discard(r.Extent)
}

func (s *store) commit(checkpoint blockproto.Record) error {
	return s.change(func() error {
		if s.broken = s.containers.sync(); s.broken != nil { // new blocks before the record that needs them
			return s.broken
		}
		if s.journal.file == nil {
			return s.restartJournal(checkpoint)
		}
		if _, err := s.journal.append([]record{{kind: kindCheckpoint, payload: checkpoint}}); err != nil {
			return err
		}
		if s.broken = s.journal.file.Sync(); s.broken != nil {
			return s.broken
		}
		clear(s.boundaries)
		// The commit stands. If there is no room to carry it out, the journal goes
		// on answering for it, and the next commit tries again.
		if s.journal.replay(s.carryOut) == nil {
			if s.broken = s.containers.sync(); s.broken == nil {
				_ = s.restartJournal(checkpoint)
			}
		}
		return nil
	})
}

// restartJournal replaces the journal by one that holds only checkpoint.
func (s *store) restartJournal(checkpoint blockproto.Record) error {
	fresh, err := createJournal(s.files, checkpoint)
	if err != nil {
		return err
	}
	s.view.Lock()
	s.journal.close()
	s.journal = fresh
	s.view.Unlock()
	clear(s.boundaries)
	// Were the old journal to come back, its discards would take later blocks.
	s.broken = s.files.SyncDir(".")
	return s.broken
}
