package segments

import (
	"cmp"
	"maps"
	"slices"
	"testing"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

// heldBy works out from the images what [Store.Held] must say.
func heldBy(m image) (total uint64, alone map[blockproto.Snapshot]uint64) {
	holders, sizes := map[version][]blockproto.Snapshot{}, map[version]uint64{}
	for number, blocks := range m.snapshots {
		for key, v := range blocks {
			if m.blocks[key] != v {
				holders[v], sizes[v] = append(holders[v], number), map[bool]uint64{false: slotSize, true: 2 * slotSize}[key.Container == 0]
			}
		}
	}
	alone = map[blockproto.Snapshot]uint64{}
	for v, numbers := range holders {
		if total += sizes[v]; len(numbers) == 1 {
			alone[numbers[0]] += sizes[v]
		}
	}
	return total, alone
}

func TestSnapshotsStayWholeThroughCleaningAndHoldNoMoreThanTheyNeed(t *testing.T) {
	t.Parallel()
	for seed := range uint64(4) {
		c := created(t, newFolder(), seed)
		c.takesSnapshots = true
		for range 8 {
			c.run(t, 40)
			expect.NoError(t, cmp.Or(c.committed.compareSnapshots(c.Store), checkUsage(c.Store)))
			held := must(c.Held(0))
			total, alone := heldBy(c.committed)
			for i, number := range held.Snapshots {
				if held.Alone[i] != alone[number] {
					t.Errorf("seed %d: snapshot %d holds %d bytes alone, for %d", seed, number, held.Alone[i], alone[number])
				}
			}
			if held.Total != total || !slices.Equal(held.Snapshots, slices.Sorted(maps.Keys(c.committed.snapshots))) {
				t.Errorf("seed %d: %+v, for %d bytes", seed, held, total)
			}
		}
		expect.NoError(t, c.checkpointWith(func(next *image) { next.snapshots = nil }))
		if !c.retiredRoot.IsHole() {
			t.Errorf("seed %d: blocks are kept for no snapshot", seed)
		}
	}
}

func TestASnapshotOfLongRunsSurvivesTheirPartialReplacement(t *testing.T) {
	t.Parallel()
	c := newClient(newFolder(), 1)
	c.config.SegmentSize = 600 * slotSize
	expect.NoError(t, cmp.Or(c.open(request{}), c.takeCheckpoint(), c.writeRun(7, 0, 1500, 0), c.takeSnapshot(), c.writeRun(7, 200, 900, 0), c.takeSnapshot()))
	defer c.Close()
	expect.NoError(t, c.write(blockproto.Batch{Discards: blockproto.Extents{{Container: 7, Start: 500, End: blockproto.MaxPosition}}}))
	expect.NoError(t, cmp.Or(c.takeCheckpoint(), c.Compact(), c.open(request{}), c.removeSnapshot(1), c.Compact(), c.open(request{}), checkUsage(c.Store)))
	if stored := storedBytes(c.config.Storage); stored > 1600*slotSize {
		t.Errorf("1,500 blocks take %d slots", stored/slotSize)
	}
}

func TestLosingPagesOfEitherTreeCostsSnapshotsAtMostTheirOwnBlocks(t *testing.T) {
	t.Parallel()
	for _, isRetired := range []bool{false, true} {
		files := newFolder()
		c := created(t, files, 3)
		c.run(t, 30)
		expect.NoError(t, c.takeSnapshot())
		c.run(t, 30)
		root := map[bool]index.Entry{false: c.root, true: c.retiredRoot}[isRetired]
		for _, at := range root.Copies {
			files.flip(c.names[at.Segment].String(), int(at.Slot)*slotSize)
		}
		if isRetired {
			c.committed.snapshots[1] = map[index.Key]version{}
		}
		expect.NoError(t, c.open(request{}))
		c.takesSnapshots = true
		c.run(t, 60)
		expect.NoError(t, cmp.Or(c.Compact(), c.open(request{}), checkUsage(c.Store)))
	}
}
