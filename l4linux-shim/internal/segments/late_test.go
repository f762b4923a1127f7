package segments

import (
	"cmp"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

// Whichever files are late, and whatever a writer does meanwhile, all is there once they have arrived.
func TestNoWriterGivesUpFilesThatAreOnlyLate(t *testing.T) {
	t.Parallel()
	refusals := 0
	for seed := range uint64(150) {
		files := newFolder()
		c := created(t, files, seed)
		c.run(t, 8)
		if seed%2 == 0 {
			expect.NoError(t, cmp.Or(c.writeRun(2, 0, 100, 0), c.commit(blockproto.Batch{})))
		}
		late, kept := files.clone(), c.committed.clone().blocks
		for range 1 + c.random.IntN(3) {
			expect.NoError(t, late.Remove([]string{files.names()[c.random.IntN(len(files.files))]}))
		}
		absent := slices.DeleteFunc(files.names(), func(name string) bool { return late.files[name] != nil })
		s := must(open(Config{Storage: late, Machine: 1, SegmentSize: smallSegment}, request{Key: testKey, Session: [16]byte{9}, Writable: true, Wanted: c.committed.label}))
		if s.Last != c.committed.label { // the fs server refuses it
			continue
		}
		next := Label{Writer: [16]byte{9}, Sequence: s.Last.Sequence + 1}
		if err := cmp.Or(s.checkpointAs(next, []byte("next")), s.Compact()); errors.Is(err, errFilesMissing) {
			refusals, next = refusals+1, s.Last
		} else {
			expect.NoError(t, err)
			after := c.committed.clone()
			after.own, after.revived = maps.Clone(after.blocks), nil
			after.takeCheckpoint("")
			kept = after.blocks
		}
		s.Close()
		for _, name := range absent {
			late.files[name] = files.files[name]
		}
		if err := compareBlocks(must(open(Config{Storage: late, Machine: 1}, request{Key: testKey, Wanted: next})), kept); err != nil {
			t.Fatalf("seed %d, with %v late: %v", seed, absent, err)
		}
	}
	if refusals == 0 {
		t.Error("no writer was refused")
	}
}

func TestCommitsThatAreIncompleteAreKeptHoweverOld(t *testing.T) {
	t.Parallel()
	files := newFolder()
	c := created(t, files, 1)
	expect.NoError(t, cmp.Or(c.writeRun(2, 0, 20, 0), c.takeCheckpoint(), c.Freeze(true)))
	older, before := c.on(files), files.names()
	expect.NoError(t, cmp.Or(c.writeRun(3, 0, 200, 0), c.takeCheckpoint()))
	newer := slices.DeleteFunc(files.names(), func(name string) bool { return slices.Contains(before, name) })
	expect.NoError(t, files.Remove(newer[:1]))
	older.config.Now = func() time.Time { return time.Now().Add(2 * defaultGraceTime) }
	if expect.NoError(t, older.open(request{})); !older.Others.IsArriving || cmp.Or(older.takeCheckpoint(), older.Compact()) != nil {
		t.Errorf("%+v", older.Others)
	}
	if slices.ContainsFunc(newer[1:], func(name string) bool { return files.files[name] == nil }) {
		t.Error("a file of the newer commit is gone")
	}
}

func TestACopyOfAMachineRemovesNothingOnceItSeesTheOther(t *testing.T) {
	t.Parallel()
	files := newFolder()
	a := created(t, files, 1)
	a.run(t, 10)
	b := a.on(files)
	expect.NoError(t, cmp.Or(a.writeRun(2, 0, 100, 0), b.open(request{}), a.commit(a.randomBatch())))
	expect.NoError(t, cmp.Or(b.write(discardOf(3)), b.takeCheckpoint(), b.Compact()))
	expect.NoError(t, cmp.Or(a.open(request{}), b.open(request{})))
	b.Close()
}

func TestAFileThatIsStillBeingFilledIsArriving(t *testing.T) {
	t.Parallel()
	machines, y := twoMachines(t, 1)
	a, b := machines[0], machines[1]
	expect.NoError(t, b.commit(b.randomBatch()))
	for name, content := range y.folders[1].files {
		if y.folders[0].files[name] == nil {
			y.folders[0].files[name] = make([]byte, len(content))
		}
	}
	if expect.NoError(t, cmp.Or(a.open(request{}), a.takeCheckpoint(), a.takeCheckpoint())); !a.Others.IsArriving {
		t.Errorf("%+v", a.Others)
	}
	maps.Copy(y.folders[0].files, y.folders[1].files)
	if expect.NoError(t, a.open(request{})); !slices.Equal(a.Others.Lines, []Label{b.committed.label}) {
		t.Errorf("%+v", a.Others)
	}
}

func TestAMachineThatReturnsAfterItsSilenceIsANewcomer(t *testing.T) {
	t.Parallel()
	machines, y := twoMachines(t, 1)
	b, now := machines[1], time.Now()
	b.config.Now = func() time.Time { return now }
	if expect.NoError(t, b.open(request{})); b.WantsCheckpoint() {
		t.Error("it is a newcomer already")
	}
	now = now.Add(defaultGraceTime)
	wantSharedBlocksToOutlastARemoval(t, b, y.folders[1])
}

// wantSharedBlocksToOutlastARemoval takes a newcomer, and removes all files that it has built on.
func wantSharedBlocksToOutlastARemoval(t *testing.T, newcomer *client, in *folder) {
	before := in.names()
	if !newcomer.WantsCheckpoint() {
		t.Error("nothing asks for the newcomer's checkpoint")
	}
	expect.NoError(t, cmp.Or(newcomer.takeCheckpoint(), in.Remove(before)))
	newcomer.forget(func(key index.Key) bool { return key.Container > 0 })
	if expect.NoError(t, newcomer.open(request{})); len(newcomer.committed.blocks) == 0 {
		t.Errorf("%d blocks were compared", len(newcomer.committed.blocks))
	}
}

func TestALineThatWasGivenUpIsNotChosenWithoutAnAnchor(t *testing.T) {
	t.Parallel()
	machines, y := twoMachines(t, 1)
	a, b := machines[0], machines[1]
	expect.NoError(t, a.takeCheckpoint())
	b.run(t, 20)
	y.deliver(100)
	expect.NoError(t, cmp.Or(a.open(request{GivesUpOthers: true, Choice: blockproto.Exact}), a.takeCheckpoint()))
	expect.NoError(t, a.committed.compare(a.look(Label{}, blockproto.Newest)))
}

func TestASuccessorBuildsOnACheckpointThatMayHaveBegunToRemove(t *testing.T) {
	t.Parallel()
	files := newFolder()
	c := created(t, files, 1)
	c.run(t, 10)
	before, acknowledged := files.clone(), c.committed
	expect.NoError(t, cmp.Or(c.write(discardOf(2)), c.takeCheckpoint()))
	c.offered, c.committed = []image{c.committed}, acknowledged
	maps.Copy(files.files, before.files) // the removals are still on their way
	if isInDoubt, err := c.resume(); !isInDoubt || err != nil {
		t.Error(isInDoubt, err)
	}
}

func TestATransactionAfterACheckpointThatFoundNoRoomIsWholeOrAbsent(t *testing.T) {
	t.Parallel()
	for failing := range 6 {
		files, random := simfs.New(), rand.New(rand.NewPCG(1, 5))
		c := created(t, storage.InDirectory(files), 1)
		c.config.SegmentSize = maxSegmentSize
		expect.NoError(t, cmp.Or(c.open(request{}), c.writeRun(2, 0, 20, 0)))
		anchors := []Label{c.committed.label}
		files.Before = func(call simfs.Call) error {
			if call.Op == "write" {
				if failing--; failing == -1 {
					return syscall.ENOSPC
				}
			}
			for i := 0; i < 10 && call.Op == "sync" && failing < 0; i++ {
				if err := c.recoverFrom(files.PowerCut(random), random, anchors); err != nil {
					t.Error(call, err)
				}
			}
			return nil
		}
		if c.takeCheckpoint() != nil {
			expect.NoError(t, c.commit(blockproto.Batch{}))
		}
	}
}

func TestCleaningLeavesTheReserveAloneWhileNothingCanBeRemoved(t *testing.T) {
	t.Parallel()
	machines, y := twoMachines(t, 1)
	a, files := machines[0], y.folders[0]
	for at := blockproto.Position(0); at < 1000; at += 10 {
		expect.NoError(t, cmp.Or(a.writeRun(7, at, at+10, blockproto.New), a.writeRun(8, at, at+10, blockproto.New)))
	}
	expect.NoError(t, a.takeCheckpoint())
	files.used = int(storedBytes(files))
	files.capacity = files.used * 5 / 4
	expect.NoError(t, cmp.Or(a.open(request{}), a.write(discardOf(7)), a.takeCheckpoint(), a.takeCheckpoint(), a.takeCheckpoint()))
	if free := a.freeSlots(); free < a.reserve {
		t.Errorf("%d slots are free, with a reserve of %d", free, a.reserve)
	}
}
