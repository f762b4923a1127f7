package segments

import (
	"bytes"
	"cmp"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

func discardOf(container blockproto.Container) blockproto.Batch {
	return blockproto.Batch{Discards: blockproto.Extents{{Container: container, End: blockproto.MaxPosition}}}
}

func TestASyncIsOneAppendAndOneSyncAndLookingIsNone(t *testing.T) {
	t.Parallel()
	files := newFolder()
	c := created(t, files, 1)
	var batch blockproto.Batch
	batch.Add(2, 0, 0)
	expect.NoError(t, c.commit(batch))
	files.syncs, files.written = 0, 0
	sent := c.fill(batch)
	expect.NoError(t, c.offer(c.now.clone(), func(label Label) error { return c.Commit(label, &sent.Batch, sent.blocks, []byte("t")) }))
	if files.syncs != 1 || files.written != 2*slotSize {
		t.Errorf("%d syncs, %d bytes", files.syncs, files.written)
	}
	before := files.names()
	s := must(open(c.config, request{Key: testKey, Writable: true}))
	expect.NoError(t, compareBlocks(s, c.committed.blocks))
	if s.Close(); files.written != 2*slotSize || !slices.Equal(files.names(), before) {
		t.Error("looking has changed the store")
	}
}

func TestOpeningAndASmallEditCostLittleInALargeStore(t *testing.T) {
	t.Parallel()
	files := newFolder()
	c := created(t, files, 2)
	c.config.SegmentSize = 1 << 20
	expect.NoError(t, c.open(request{}))
	for container := range blockproto.Container(12_000) {
		expect.NoError(t, c.writeRun(100+container, 0, 1, blockproto.New))
	}
	expect.NoError(t, c.takeCheckpoint())
	before := files.clone()
	files.read, files.written = 0, 0
	s := must(open(c.config, request{Key: testKey, Writable: true, Wanted: c.committed.label}))
	defer s.Close()
	if files.read > 32<<10 {
		t.Errorf("opening has read %d bytes", files.read)
	}
	var batch blockproto.Batch
	batch.Add(0, 7, blockproto.Provisional|blockproto.Shared)
	batch.Add(5000, 0, 0)
	expect.NoError(t, cmp.Or(s.Write(&batch, make([]byte, batch.Bytes())), s.checkpointAs(Label{Sequence: 1000}, []byte("edited"))))
	for name, content := range before.files {
		if now, isThere := files.files[name]; isThere && !bytes.Equal(now, content) {
			t.Errorf("%s has changed", name)
		}
	}
	if files.written > 64<<10 {
		t.Errorf("the edit has written %d bytes", files.written)
	}
}

func TestSteadyOverwritesStayWithinTheirSpaceAndCompactingFreesTheRest(t *testing.T) {
	t.Parallel()
	const live, segment = 12_000, 256 * slotSize
	files := newFolder()
	c := created(t, files, 3)
	c.config.SegmentSize = segment
	expect.NoError(t, cmp.Or(c.open(request{}), c.writeRun(2, 0, live, blockproto.New), c.takeCheckpoint()))
	for round := range 2 { // the first only leads to the steady state
		files.written, files.peak = 0, 0
		for range 2 * live / 50 {
			var batch blockproto.Batch
			for range 50 {
				batch.Add(2, blockproto.Position(c.random.IntN(live)), 0)
			}
			if expect.NoError(t, c.write(batch)); c.WantsCheckpoint() {
				expect.NoError(t, c.takeCheckpoint())
			}
		}
		times, space := float64(files.written)/(2*live*slotSize), float64(files.peak-4*segment)/(live*slotSize)
		if t.Logf("each byte is written %.2f times, in %.2f times its space and four segments", times, space); round == 1 && (times > 3 || space > 1.5) {
			t.Fail()
		}
	}
	expect.NoError(t, cmp.Or(c.takeCheckpoint(), c.Compact(), checkUsage(c.Store), c.open(request{})))
	if space := float64(files.used) / (live * slotSize); space > 1.1 {
		t.Errorf("after compacting it takes %.2f times its space", space)
	}
	if expect.NoError(t, cmp.Or(c.write(discardOf(2)), c.takeCheckpoint())); len(files.files) != 2 {
		t.Errorf("an empty store has %d files", len(files.files))
	}
}

func TestManySmallCommandsLeaveFewFiles(t *testing.T) {
	t.Parallel()
	files := newFolder()
	c := created(t, files, 4)
	c.config.SegmentSize = 0
	expect.NoError(t, c.open(request{}))
	for container := range blockproto.Container(300) {
		expect.NoError(t, cmp.Or(c.writeRun(container, 0, 1, blockproto.New), c.takeCheckpoint()))
	}
	if expect.NoError(t, c.open(request{})); len(files.files) > maxSmall+4 {
		t.Errorf("%d files", len(files.files))
	}
}

func TestOnAFullDiskAFileCanBeRemovedAndASmallerOneWrittenAtOnce(t *testing.T) {
	t.Parallel()
	const size = 100
	files := newFolder()
	files.capacity = 16 << 20
	c := newClient(files, 5)
	c.config.SegmentSize = 0
	expect.NoError(t, cmp.Or(c.open(request{}), c.takeCheckpoint()))
	defer func() { c.Close() }()
	next := blockproto.Container(2)
	for ; ; next += 2 { // two files at a time, so that neither has segments of its own
		var err error
		for at := blockproto.Position(0); at < size && err == nil; at += 10 {
			err = cmp.Or(c.writeRun(next, at, at+10, blockproto.New), c.writeRun(next+1, at, at+10, blockproto.New))
		}
		if errors.Is(err, syscall.ENOSPC) {
			break
		}
		expect.NoError(t, cmp.Or(err, c.takeCheckpoint()))
	}
	if used := len(c.committed.blocks) * slotSize; used < files.capacity*3/4 {
		t.Errorf("the disk is full at %d bytes", used)
	}
	// Each removal is a command of its own. The first comes after a command that has failed.
	for removed := range blockproto.Container(6) {
		expect.NoError(t, cmp.Or(c.open(request{}), c.write(discardOf(2+3*removed)), c.writeRun(0, 0, 2, blockproto.Provisional|blockproto.Shared), c.takeCheckpoint()))
		expect.NoError(t, cmp.Or(c.open(request{}), c.writeRun(next+2+removed, 0, size*9/10, blockproto.New), c.takeCheckpoint()))
		for at := blockproto.Position(0); c.writeRun(1000+removed, at, at+5, blockproto.New) == nil; at += 5 {
			expect.NoError(t, c.commit(blockproto.Batch{}))
		}
		if free := c.freeSlots(); free < c.reserve/2 {
			t.Errorf("after %d removals, %d slots are left of a reserve of %d", removed+1, free, c.reserve)
		}
	}
}

func TestAFrozenCheckpointStaysReadableThroughCleaning(t *testing.T) {
	t.Parallel()
	files := newFolder()
	c := created(t, files, 6)
	c.run(t, 20)
	frozen := maps.Clone(c.committed.blocks)
	expect.NoError(t, c.Freeze(true))
	for range 10 {
		expect.NoError(t, cmp.Or(c.write(c.randomBatch()), c.writeRun(2, 0, 60, 0), c.takeCheckpoint(), c.Compact()))
	}
	if wrong, err := wrongBlocks(c.Store, frozen, true); len(wrong) > 0 || err != nil {
		t.Error(wrong, err)
	}
	held := files.used
	expect.NoError(t, c.Freeze(false))
	if _, err := wrongBlocks(c.Store, frozen, true); !errors.Is(err, syscall.ESTALE) || files.used > held/3 {
		t.Errorf("after thawing: %v, and %d bytes of %d", err, files.used, held)
	}
}

func TestTheStorageSeesOnlyHowMuchWasWritten(t *testing.T) {
	t.Parallel()
	const total = 2048
	var sizes [][]int
	for _, tree := range []struct{ files, shared blockproto.Position }{{1, 1}, {total / 2, total / 2}} {
		files := newFolder()
		s := must(open(Config{Storage: files}, request{Key: testKey, Writable: true}))
		var batch blockproto.Batch
		ciphertext := rand.NewChaCha8([32]byte{})
		write := func() {
			blocks := make([]byte, batch.Bytes())
			must(ciphertext.Read(blocks))
			expect.NoError(t, s.Write(&batch, blocks))
			batch = blockproto.Batch{}
		}
		add := func(container blockproto.Container, at blockproto.Position, hints blockproto.Hints) {
			if batch.Add(container, at, hints); batch.Bytes() == 64*slotSize {
				write()
			}
		}
		for at := range total - tree.shared {
			add(blockproto.Container(2+at%tree.files), at/tree.files, blockproto.New)
		}
		for at := range tree.shared / 2 {
			add(0, at, blockproto.Provisional|blockproto.Shared)
		}
		write()
		expect.NoError(t, s.checkpointAs(Label{Sequence: 1}, []byte("checkpoint")))
		seen, own := map[[16]byte]bool{}, []int{} // two copies of a block must not look alike
		for _, name := range files.names() {
			own = append(own, len(files.files[name])/slotSize)
			for part := range slices.Chunk(files.files[name], 16) {
				if seen[[16]byte(part)] {
					t.Fatalf("%s repeats %x", name, part)
				}
				seen[[16]byte(part)] = true
			}
		}
		sizes = append(sizes, own)
	}
	if all := slices.Concat(sizes...); len(all) != 4 || slices.Max(all)-slices.Min(all) > 64+16 {
		t.Errorf("the sizes of the segments tell one file from many: %v", sizes)
	}
}

func TestAStoreIsFilledBeforeItsFirstCheckpointInBoundedMemory(t *testing.T) {
	t.Parallel()
	c := newClient(newFolder(), 6)
	expect.NoError(t, c.open(request{}))
	const limit = maxCopied * smallSegment / slotSize
	for container := range blockproto.Container(12) {
		expect.NoError(t, cmp.Or(c.writeRun(container, 0, 300, blockproto.New), c.writeRun(0, 0, 3, blockproto.Provisional|blockproto.Shared)))
		if held := len(c.overlay.blocks); held > limit {
			t.Fatalf("%d blocks are known in memory only", held)
		}
	}
	expect.NoError(t, cmp.Or(c.takeCheckpoint(), checkUsage(c.Store), c.open(request{})))
}
