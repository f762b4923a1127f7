package core

import (
	"testing"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

// Growing a file leaf by leaf must fill its container in order, with no gap.
func TestContainersAreDense(t *testing.T) {
	placed := map[crypt.Address]bool{}
	for leaves := uint64(1); leaves <= 2*fanOut*fanOut+300; leaves++ {
		for turn := range rootLevel(leaves) + 1 {
			level := (turn + 1) % (rootLevel(leaves) + 1) // nodes upwards, then the leaf
			at := crypt.Address{Level: level, Index: (leaves - 1) / span(level)}
			if !placed[at] && position(at) != blockproto.Position(len(placed)) {
				t.Fatalf("%+v lies at %d, not %d", at, position(at), len(placed))
			}
			placed[at] = true
		}
		if containerLength(leaves) != blockproto.Position(len(placed)) {
			t.Fatalf("%d leaves take %d blocks, not %d", leaves, containerLength(leaves), len(placed))
		}
	}
	if containerLength(blocksIn(fsproto.MaxFileSize)) >= blockproto.MaxPosition {
		t.Error("the largest file does not fit a container")
	}
}

func TestAGenerationEndsBeforeItsKeysWearOut(t *testing.T) {
	v := &Volume{generation: 5, sealed: sealsPerGeneration - 10}
	if first, second, third := v.generationFor(10), v.generationFor(1), v.generationFor(100); first != 5 || second != 6 || third != 6 {
		t.Errorf("generations %d, %d, %d", first, second, third)
	}
}
