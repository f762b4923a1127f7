//go:build !minimal

package store

import (
	"cmp"
	"fmt"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/internal/silence"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// A Store is a connection to a block server, and to its successors. Reads may overlap each other and
// anything else; the other calls must come one at a time.
type Store struct {
	// AlwaysAsks sends every read to the block server. Set it before the first read.
	AlwaysAsks bool

	connection
	arena arena
	disk  diskState

	merges bool
}

// Connect takes over server. Without a renewal, the end of that block server is the end of the store.
func Connect(server, renewal *ipc.Cap, writable bool, timeout time.Duration) (*Store, error) {
	s := &Store{}
	s.renewal = renewal
	s.watch = silence.Watch{Timeout: timeout, Monitor: s.monitor, Activity: blockproto.OpActivity, OnStall: s.noteStall, OnProgress: func() { s.progress.Add(1) }}
	s.outage = outage{changeTimeouts: 1, changed: make(chan struct{}), skipPause: make(chan struct{}, 1)}
	s.grant = &channel{server: server}
	s.channels = []*channel{s.grant}
	writers := map[bool]int{false: 1, true: 2}[writable] // a read-only volume resends nothing, so its resender can share the writer's channel
	if err := s.makeChannels(writable, writers); err != nil {
		s.Close()
		return nil, err
	}
	s.resender = s.channels[len(s.channels)-1]
	if err := s.attach(server); err != nil {
		s.locked(func() { s.giveUpServer(err) })
	}
	if err := s.awaitServer(); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Create stores the key slots of a new volume, unless another was faster.
func (s *Store) Create(slots blockproto.Record) error {
	if _, err := s.Load(); err != nil {
		return err
	}
	if keys, err := s.Keys(); err != nil || len(keys.Slots) > 0 {
		return cmp.Or(err, ipc.Explain(syscall.EEXIST, "the store already holds a volume"))
	}
	return s.query(s.writer, 1, blockproto.OpSetKeys, &slots, nil)
}

// Freeze asks the block server to keep the latest checkpoint readable, or releases that checkpoint.
func (s *Store) Freeze(frozen bool) error {
	return s.callOnce(s.writer, silence.SyncTimeouts, map[bool]ipc.Op{true: blockproto.OpFreeze, false: blockproto.OpThaw}[frozen], nil, nil)
}

// ReadFrozen copies blocks of the frozen checkpoint to out.
func (s *Store) ReadFrozen(extents blockproto.Extents, out []byte) error {
	reader := s.idle.Take()
	defer s.idle.Put(reader)
	if err := s.callOnce(reader, 1, blockproto.OpReadFrozen, &extents, nil); err != nil {
		return fmt.Errorf("the state that is being backed up cannot be read, perhaps because the store has filled up or failed meanwhile: %w", err)
	}
	copy(out, reader.window)
	return nil
}

// Write sends a batch, and keeps it until the next commit.
func (s *Store) Write(batch *blockproto.Batch) error {
	defer stage.StoreWrite.End(stage.Begin())
	s.dropNewerHints(batch)
	s.disk.margin.Add(-int64(batch.Bytes() / blockproto.BlockSize))
	before := s.arena
	kept := keptBatch{*batch, s.arena.keep(s.writer.window[:batch.Bytes()])}
	err := s.change(blockproto.OpWrite, func() (ipc.Message, error) { return s.safeHints(batch), nil }, nil, func() { s.resend.add(kept) })
	if err != nil {
		s.arena = before
	}
	return err
}

// Commit sends a last batch, and asks for a transaction and all earlier writes to become durable.
func (s *Store) Commit(state sealedproto.State, last *blockproto.Batch, transaction []byte) error {
	s.dropNewerHints(last)
	m := &blockproto.LabelledCommit{Commit: blockproto.Commit{Batch: *last, Length: blockproto.Count(len(transaction))}, Label: blockproto.Label(state)}
	op, request := blockproto.OpCommit, ipc.Message(&m.Commit)
	if s.hasLines {
		op, request = blockproto.OpCommitAs, m
	}
	return s.commit(op, m.Label, func() (ipc.Message, error) {
		if s.NeedsCheckpoint() { // this has become known since the caller asked
			return nil, interruption{sanitize(ipc.ErrGone)}
		}
		s.locked(func() { s.expected.offer(digestOf(transaction)) })
		copy(s.writer.window[last.Bytes():], transaction)
		return request, nil
	}, func(loaded *blockproto.Loaded) { loaded.Transactions++ })
}

// Checkpoint asks for a checkpoint and all earlier writes to become durable. Unless kept is nil, it replaces the list of snapshots.
func (s *Store) Checkpoint(state sealedproto.State, record blockproto.Record, kept *blockproto.Snapshots, merge blockproto.Merge) error {
	defer s.direct.closeFiles()()
	checkpoint := blockproto.Checkpoint{Record: record, Last: true} // any checkpoint may be the last
	m := &blockproto.LabelledCheckpoint{Checkpoint: checkpoint, Label: blockproto.Label(state), Merge: merge}
	if m.SetsSnapshots = kept != nil; m.SetsSnapshots {
		m.Snapshots = *kept
	}
	op, request := blockproto.OpCheckpoint, ipc.Message(&m.Checkpoint)
	if s.hasLines {
		op, request = blockproto.OpCheckpointAs, m
	}
	return s.commit(op, m.Label, func() (ipc.Message, error) {
		s.locked(func() { s.expected.offer(digestOf(checkpoint.Record)) })
		return request, nil
	}, func(loaded *blockproto.Loaded) { *loaded = blockproto.Loaded{Checkpoint: checkpoint.Record} })
}

// commit sends a commit. If it succeeds, advance updates what the store is expected to hold.
func (s *Store) commit(op ipc.Op, label blockproto.Label, prepare func() (ipc.Message, error), advance func(*blockproto.Loaded)) error {
	defer stage.StoreWrite.End(stage.Begin())
	var advice blockproto.Advice
	var reply ipc.Message
	if s.hasLines {
		reply = &advice
	}
	return s.change(op, prepare, reply, func() {
		advance(&s.expected.Loaded)
		s.expected = expectation{isLoaded: true, Loaded: s.expected.Loaded, last: label}
		s.resend, s.arena, s.refusal, s.advice = resendLog{}, s.arena[:0], nil, advice
		s.endOutage()
	})
}

// Close must not overlap any other call.
func (s *Store) Close() {
	s.locked(func() { s.failure = cmp.Or(s.failure, sanitize(ipc.ErrGone)) })
	s.hangUp()
	s.attaching.Lock()
	defer s.attaching.Unlock()
	for _, c := range s.channels {
		if c.window != nil {
			c.window.Close()
			c.memory.Close()
		}
	}
}
