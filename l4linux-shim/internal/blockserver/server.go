// Package blockserver keeps containers in a store, and makes commits atomic.
//
// Nobody trusts it, and it sees only ciphertext. It is where all the care for
// ordering, torn writes and syncing goes, so that the trusted side needs none.
package blockserver

import (
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// Serve serves the store in files on root, until that is closed.
func Serve(root ipc.FD, files vfs.FS) { service.Serve(root, New(files)) }

// New returns the store in files.
func New(files vfs.FS) service.Head { return newStore(files) }

func (s *store) Write(batch *blockproto.Batch, blocks []byte) error {
	return s.change(func() error { return s.write(batch, blocks) })
}

func (s *store) Commit(batch *blockproto.Batch, blocks, payload []byte) error {
	return s.change(func() error {
		transaction := record{kind: kindTransaction, payload: payload}
		if s.journal.endsIn(transaction) {
			return nil
		}
		if err := s.write(batch, blocks); err != nil {
			return err
		}
		return s.commit(transaction)
	})
}

func (s *store) Checkpoint(m *blockproto.Checkpoint) error {
	return s.change(func() error { return s.checkpoint(m.Record, m.Last) })
}

func (s *store) Space() (*blockproto.Space, error) {
	total, free, err := s.files.Space()
	return &blockproto.Space{Total: total / blockSize, Free: free / blockSize}, err
}

func (s *store) Counters() *blockproto.Counters { return s.files.counters() }

func (s *store) Activity() blockproto.Count { return blockproto.Count(s.files.answers.Load()) }

const blockSize = blockproto.BlockSize
