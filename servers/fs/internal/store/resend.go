//go:build !minimal

package store

import (
	"crypto/sha256"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	// resendLimit is how many bytes may be written before a commit is due.
	resendLimit = 16 << 20
	// MemoryForResending leaves room for the leaves that a commit takes along.
	MemoryForResending = resendLimit + 10<<20
)

// A resendLog holds the batches that the block server has acknowledged since the last commit. Those
// may be only in its memory, or in a page cache that is dropped when the disk fails.
type resendLog struct {
	batches []keptBatch
	bytes   int
}

type keptBatch struct {
	blockproto.Batch
	blocks []byte
}

func (l *resendLog) add(batch keptBatch) {
	const extentSize = 32
	l.batches = append(l.batches, batch)
	l.bytes += len(batch.blocks) + extentSize*len(batch.Discards)
}

// An arena holds the log's blocks. It is used again after each commit, because fresh pages cost more than the copy.
type arena []byte

func (a *arena) keep(blocks []byte) []byte {
	if len(blocks) > cap(*a)-len(*a) {
		if cap(*a) == MemoryForResending { // the cache makes room for each further block, but would not for a second arena
			return slices.Clone(blocks)
		}
		*a = make([]byte, 0, min(max(32*cap(*a), len(blocks)), MemoryForResending))
		_ = unix.Madvise((*a)[:cap(*a)], unix.MADV_HUGEPAGE) // it only spares page faults
	}
	*a = append(*a, blocks...)
	return (*a)[len(*a)-len(blocks):]
}

type digest [sha256.Size]byte

func digestOf(commit []byte) digest { return sha256.Sum256(commit) }

// safeHints removes the hint New while a commit is in doubt, since that commit may need the blocks that the batch
// replaces.
func (c *connection) safeHints(batch *blockproto.Batch) *blockproto.Batch {
	if !c.NeedsCheckpoint() {
		return batch
	}
	safe := &blockproto.Batch{Discards: batch.Discards, Writes: slices.Clone(batch.Writes)}
	for i := range safe.Writes {
		safe.Writes[i].Hints &^= blockproto.New
	}
	return safe
}

// NeedsCheckpoint reports that no transaction can follow, because the store has carried out a commit that was reported as failed.
func (c *connection) NeedsCheckpoint() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.expected.isInDoubt
}

// CommitIsDue reports that enough is kept for sending again.
func (c *connection) CommitIsDue() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.resend.bytes >= resendLimit
}

// ExcessBlocks is how many blocks are kept beyond [MemoryForResending], as during a checkpoint. The cache must make
// room for them.
func (c *connection) ExcessBlocks() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return max(c.resend.bytes-MemoryForResending, 0) / blockproto.BlockSize
}
