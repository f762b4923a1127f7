package store

import (
	"bytes"
	"testing"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

func TestWhatTheArenaCannotHoldIsKeptAndCountedBlockForBlock(t *testing.T) {
	const batchSize, excess = 1 << 20, 3
	var c connection
	var a arena
	window := make([]byte, batchSize)
	for i := range MemoryForResending/batchSize + excess {
		if got := c.ExcessBlocks(); got != max(i*batchSize-MemoryForResending, 0)/blockproto.BlockSize {
			t.Fatalf("%d blocks are in excess after %d MiB", got, i)
		}
		window[0] = byte(i)
		c.resend.add(keptBatch{blocks: a.keep(window)})
	}
	for i, batch := range c.resend.batches {
		if window[0] = byte(i); !bytes.Equal(batch.blocks, window) {
			t.Fatalf("batch %d has changed", i)
		}
	}
	// From now on the arena has its full size.
	for a = a[:0]; len(a) < MemoryForResending; {
		a.keep(window)
	}
	if kept := a.keep(window); cap(kept) != batchSize || len(a) != MemoryForResending {
		t.Errorf("one more batch took %d bytes", cap(kept))
	}
}
