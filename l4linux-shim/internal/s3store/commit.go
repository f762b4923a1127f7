package s3store

import (
	"bytes"
	"cmp"
	"errors"
	"iter"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucket"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	// maxTail is how many bytes of entries a head carries, which each commit sends again.
	maxTail = 16 << 10
	// logEntries bounds the memory for writing or reading one log.
	logEntries = 32 << 10
	// A checkpoint writes the state anew once the history is this much longer.
	spareLogs, spareEntries = 16, 1 << 10
)

// SetKeys implements [service.Head].
func (s *Store) SetKeys(keys blockproto.Record) error {
	return s.change(func() error {
		next := s.head
		next.keys = keys
		// A successor goes on in the session that the head names, and must not take over an earlier one's provisional blocks.
		if !s.hasCommitted && len(s.unlogged) > 0 && s.unlogged[0].kind == kindSession && s.state.checkpoint != nil {
			next.tail = slices.Concat(next.tail, s.unlogged[:1])
		}
		return s.replaceHead(next)
	})
}

// Commit implements [service.Head].
func (s *Store) Commit(batch *blockproto.Batch, blocks, transaction []byte) error {
	return s.change(func() error {
		if s.state.checkpoint == nil {
			return syscall.EINVAL
		}
		if err := s.write(batch, blocks); err != nil {
			return err
		}
		return s.commit(entry{kind: kindTransaction, payload: bytes.Clone(transaction)}, nil)
	})
}

// Checkpoint implements [service.Head].
func (s *Store) Checkpoint(checkpoint *blockproto.Checkpoint) error {
	return s.change(func() error {
		s.compact()
		var anew *places
		if next := s.settled(); len(s.head.logs) > next.Len()/logEntries+spareLogs || s.logged+len(s.unlogged) > 2*next.Len()+spareEntries || next.Len() < spareEntries {
			anew = &next
		}
		oldLogs := s.head.logs
		if err := s.commit(entry{kind: kindCheckpoint, payload: checkpoint.Record}, anew); err != nil {
			return err
		}
		if anew == nil {
			oldLogs = nil
		}
		s.collect(oldLogs)
		return nil
	})
}

// settled takes the lock because cloning counts as a change.
func (s *Store) settled() places {
	s.view.Lock()
	defer s.view.Unlock()
	return s.state.settled()
}

// commit adds to the history, or with anew begins it again from there.
func (s *Store) commit(last entry, anew *places) error {
	s.sendFilling()
	if err := s.awaitUploads(0); err != nil {
		return err
	}
	next, logged := s.head, s.logged
	history := slices.Values(slices.Concat(s.head.tail, s.unlogged))
	if next.logs, next.tail = slices.Clip(next.logs), nil; anew != nil {
		next.logs, logged, history = nil, 0, s.entriesOf(*anew)
	}
	spill := func() error {
		id := s.newID()
		_, err := s.bucket.Put(id.name(), encode(&next.tail), bucket.Always)
		next.logs, logged, next.tail = append(next.logs, id), logged+next.tail.weight(), nil
		return err
	}
	for e := range history {
		if next.tail = append(next.tail, e); len(next.tail) == logEntries {
			if err := spill(); err != nil {
				return err
			}
		}
	}
	if next.tail = append(next.tail, last); len(ipc.Marshal(&next.tail)) > maxTail {
		if err := spill(); err != nil {
			return err
		}
	}
	if err := s.replaceHead(next); err != nil {
		return err
	}
	s.view.Lock()
	defer s.view.Unlock()
	s.state.apply(last)
	s.logged, s.unlogged = logged, nil
	return nil
}

func (s *Store) entriesOf(p places) iter.Seq[entry] {
	return func(yield func(entry) bool) {
		for pack := range liveIn(p) {
			if !yield(entry{kind: kindPack, run: run{pack: pack, blocks: uint16(s.state.packs[pack])}}) {
				return
			}
		}
		p.Ascend(func(r run) bool { return yield(entry{kind: kindWrite, run: r}) })
	}
}

// replaceHead is the one step that commits. It fails for good once another writer has taken it.
func (s *Store) replaceHead(next head) error {
	if !s.hasCommitted {
		if err := s.checkConditions(); err != nil {
			return err
		}
	}
	next.by = s.newID()
	tag, err := s.bucket.Put(s.headName, encode(&next), s.headTag)
	for tries := 0; errors.Is(err, bucket.ErrChanged) && tries < 3; tries++ {
		var found head
		switch found, tag, err = s.readHead(s.headName); {
		case err != nil || found.by == next.by: // only the answer was lost
		case found.by.hasWriterOf(next.by): // a commit that was reported as failed
			tag, err = s.bucket.Put(s.headName, encode(&next), tag)
		default:
			s.isFenced, err = true, errFenced
		}
	}
	if err != nil {
		return err
	}
	s.commits.Add(1)
	s.view.Lock()
	s.head, s.headTag = next, tag
	s.view.Unlock()
	if !s.hasCommitted {
		s.hasCommitted = true
		s.sweep()
	}
	return nil
}

// checkConditions refuses a service that ignores them, on which two writers would destroy the volume.
func (s *Store) checkConditions() error {
	const probe = "probe"
	_, err := s.bucket.Put(probe, nil, "0123456789abcdef0123456789abcdef")
	if errors.Is(err, bucket.ErrChanged) {
		return nil
	}
	if err == nil {
		err = cmp.Or(s.bucket.Remove([]string{probe}),
			ipc.Explain(syscall.EOPNOTSUPP, "the service ignores If-Match, so nothing could keep a second writer out; see docs/s3.md"))
	}
	return err
}
