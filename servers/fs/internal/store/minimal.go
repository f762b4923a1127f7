//go:build minimal

package store

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// MemoryForResending is none, since no second block server follows.
const MemoryForResending = 0

// A Store is a connection to one block server. The first change that fails is the last, so nothing that the
// server may have lost with it is built upon. Reads may overlap anything; the other calls must come one at a time.
type Store struct {
	session
	timeout  time.Duration
	isForked bool

	failure         atomic.Pointer[error]
	wantsCheckpoint atomic.Bool
}

// Connect leaves its windows to the end of the task.
func Connect(server *ipc.Cap, machine blockproto.Machine, writable bool, timeout time.Duration) (*Store, error) {
	s := &Store{session: session{machine: machine}, timeout: timeout}
	err := s.makeChannels(writable, 1)
	for i := 0; i < len(s.channels) && err == nil; i++ {
		if s.channels[i].server, err = server.DeriveWithin(timeout, s.channels[i].rights, ""); err == nil {
			err = s.channels[i].attachWindow(s.channels[i].server, timeout)
		}
	}
	return s, sanitize(err)
}

// longTimeouts is how many time-outs a disk may need to open a store or to sync it.
const longTimeouts = 4

func (s *Store) query(ch *channel, timeouts int, op ipc.Op, request, reply ipc.Message) error {
	return sanitize(ch.server.CallWithin(time.Duration(timeouts)*s.timeout, op, request, reply))
}

func (s *Store) change(op ipc.Op, request, reply ipc.Message) error {
	if s.Unavailable() == nil {
		if err := s.query(s.writer, longTimeouts, op, request, reply); err != nil {
			s.failure.Store(&err)
		}
	}
	return s.Unavailable()
}

// Unavailable returns the failure of an earlier change.
func (s *Store) Unavailable() error {
	if failure := s.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// Prepare says which state to ask for.
func (s *Store) Prepare(key blockproto.LayoutKey, _ sealedproto.Mode, anchor, _ sealedproto.State) {
	s.opening.Key, s.opening.Wanted = key, blockproto.Label(anchor)
}

// Load opens the store. What it returns is not yet authenticated.
func (s *Store) Load() (blockproto.Loaded, error) {
	var opened blockproto.Opened
	err := s.query(s.writer, longTimeouts, blockproto.OpOpen, &s.opening, &opened)
	s.isForked = len(opened.Lines) > 0
	s.wantsCheckpoint.Store(opened.WantsCheckpoint)
	return opened.Loaded, err
}

// CheckLines fails if the store has reported a second line.
func (s *Store) CheckLines(sealedproto.State) error {
	if s.isForked {
		return fmt.Errorf("%w: the store has forked: machines have written to it apart.\n  'tfs merge STORE --placement split' merges them", ipc.ErrFreshness)
	}
	return nil
}

// Write sends a batch.
func (s *Store) Write(batch *blockproto.Batch) error { return s.change(blockproto.OpWrite, batch, nil) }

// Commit sends a last batch, and asks for a transaction and all earlier writes to become durable.
func (s *Store) Commit(state sealedproto.State, last *blockproto.Batch, transaction []byte) error {
	copy(s.writer.window[last.Bytes():], transaction)
	commit := blockproto.Commit{Batch: *last, Length: blockproto.Count(len(transaction))}
	return s.commit(blockproto.OpCommitAs, &blockproto.LabelledCommit{Commit: commit, Label: blockproto.Label(state)})
}

// Checkpoint asks for a checkpoint and all earlier writes to become durable.
func (s *Store) Checkpoint(state sealedproto.State, record blockproto.Record, _ *blockproto.Snapshots, _ blockproto.Merge) error {
	checkpoint := blockproto.Checkpoint{Record: record, Last: true}
	return s.commit(blockproto.OpCheckpointAs, &blockproto.LabelledCheckpoint{Checkpoint: checkpoint, Label: blockproto.Label(state)})
}

func (s *Store) commit(op ipc.Op, request ipc.Message) error {
	var advice blockproto.Advice
	err := s.change(op, request, &advice)
	s.wantsCheckpoint.Store(advice.WantsCheckpoint)
	return err
}

// Session returns the writer of this run's commits.
func (s *Store) Session() [16]byte { return s.opening.Session }

// WantsCheckpoint reports that a checkpoint would free space.
func (s *Store) WantsCheckpoint() bool { return s.wantsCheckpoint.Load() }

// Retry makes one attempt.
func (*Store) Retry(attempt func() error) error { return attempt() }

// These are about outages, and block servers of an earlier release.
func (*Store) CheckAgain()           {}
func (*Store) Close()                {}
func (*Store) Lost() error           { return nil }
func (*Store) HasFailure() bool      { return false }
func (*Store) IsWaiting() bool       { return false }
func (*Store) NeedsCheckpoint() bool { return false }
func (*Store) CommitIsDue() bool     { return false }
func (*Store) ExcessBlocks() int     { return 0 }
func (*Store) KeepsSnapshots() bool  { return true }
func isLocalError(error) bool        { return false }
