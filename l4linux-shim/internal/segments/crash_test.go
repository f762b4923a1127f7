package segments

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/rig"
)

var statesFlag = flag.Int("states", 0, "how many crash states to verify")

// survivor returns a client that comes after a crash. Its anchor may lag, or be that of the last commit.
func (c *client) survivor(left *simfs.FS, random *rand.Rand, anchors []Label) (*client, request) {
	next := newClient(storage.InDirectory(left), random.Uint64())
	next.committed, next.session.Sequence, next.lastSnapshot = c.committed.clone(), c.session.Sequence, c.lastSnapshot
	for _, m := range c.offered {
		next.offered = append(next.offered, m.clone())
	}
	return next, request{Wanted: anchors[max(len(anchors)-1-random.IntN(3), 0)]}
}

// recoverFrom opens what a crash has left, and goes on. It cuts the power once more, since what it has seen may be anchored.
func (c *client) recoverFrom(left *simfs.FS, random *rand.Rand, anchors []Label) error {
	next, wish := c.survivor(left, random, anchors)
	if err := next.open(wish); err != nil {
		return err
	}
	defer next.Close()
	if next.Others.hasCommits() {
		return fmt.Errorf("a false alarm: %+v", next.Others)
	}
	if random.IntN(4) > 0 {
		return nil
	}
	if random.IntN(2) == 0 {
		if err := cmp.Or(next.commit(next.randomBatch()), next.takeCheckpoint(), checkUsage(next.Store)); err != nil {
			return fmt.Errorf("writing afterwards: %w", err)
		}
	}
	return next.recoverFrom(left.PowerCut(random), random, []Label{next.committed.label})
}

// cutPower takes crashes before the calls of a workload, and returns their number or the first that went wrong.
func cutPower(seed uint64, forgets func(simfs.Call) bool) (states int, failure error) {
	files, random := simfs.New(), rand.New(rand.NewPCG(seed, 1))
	c := newClient(storage.InDirectory(files), seed)
	if c.takesSnapshots = seed%3 > 0; seed%2 == 1 { // so that both streams have much that is not synced
		c.config.SegmentSize = maxSegmentSize
	}
	if err := cmp.Or(c.open(request{}), c.takeCheckpoint()); err != nil {
		return 0, err
	}
	defer func() { c.Close() }()
	anchors := []Label{c.committed.label}
	cut := func(call simfs.Call) {
		left, how := files.PowerCut(random), "power cut"
		if random.IntN(6) == 0 {
			left, how = files.Kill(), "kill"
		}
		if states++; c.committed.label != anchors[len(anchors)-1] {
			anchors = append(anchors, c.committed.label)
		}
		if err := c.recoverFrom(left, random, anchors); err != nil {
			failure = fmt.Errorf("seed %d, a %s before %v: %w", seed, how, call, err)
		}
	}
	files.Forgets, files.Before = forgets, func(call simfs.Call) error {
		if call.Changes && failure == nil {
			cut(call)
		}
		return nil
	}
	for step := 0; step < 40 && failure == nil; step++ {
		if err := c.step(); err != nil {
			return states, err
		}
		if failure == nil {
			cut(simfs.Call{Op: "the next step"})
		}
	}
	return states, failure
}

func TestEveryCrashLeavesTheLastCommitOrOneThatWasUnderWay(t *testing.T) {
	t.Parallel()
	wanted, verified := cmp.Or(*statesFlag, rig.Effort(1000, 50_000)), 0
	for seed := uint64(0); verified < wanted; seed++ {
		states, err := cutPower(seed, nil)
		expect.NoError(t, err)
		verified += states
	}
	t.Log(verified, "crash states")
}

func TestTheCrashTestFailsWithoutEachKindOfSync(t *testing.T) {
	t.Parallel()
	for _, op := range []string{"sync", "syncdir"} {
		if _, err := cutPower(0, func(call simfs.Call) bool { return call.Op == op }); err == nil {
			t.Errorf("nothing went wrong without %s", op)
		}
	}
}

// retry does what the fs server does after a failure: it sends again what was refused, or has the block server replaced.
func (c *client) retry(failure error) error {
	var err error
	isInDoubt := false
	if errors.Is(failure, syscall.ENOSPC) && len(c.unsent) > 0 && c.syncFailure.Load() == nil {
		last := c.unsent[len(c.unsent)-1]
		err = c.Write(&last.Batch, last.blocks)
	} else {
		isInDoubt, err = c.resume()
	}
	if err != nil || !isInDoubt && c.random.IntN(2) == 0 {
		return cmp.Or(err, c.commit(c.randomBatch()))
	}
	return c.takeCheckpoint()
}

func TestNothingCommittedIsLostWhicheverCallFails(t *testing.T) {
	t.Parallel()
	for seed := range rig.Effort[uint64](12, 400) {
		files, random := simfs.New(), rand.New(rand.NewPCG(seed, 2))
		c := created(t, storage.InDirectory(files), seed)
		c.takesSnapshots = seed%2 == 1
		for range 25 {
			countdown, errno := 1+random.IntN(12), []error{syscall.EIO, syscall.ENOSPC}[random.IntN(2)]
			files.Before = func(call simfs.Call) error {
				if countdown--; countdown == 0 && (call.Changes || errors.Is(errno, syscall.EIO)) {
					return errno
				}
				return nil
			}
			step := []func() error{c.takeCheckpoint, func() error { return c.write(c.randomBatch()) }, func() error { return c.commit(c.randomBatch()) }}[random.IntN(3)]
			err := step()
			if files.Before = nil; err != nil {
				err = c.retry(err)
			}
			if err = cmp.Or(err, compareBlocks(c.Store, c.now.own), c.recoverFrom(files.PowerCut(random), random, []Label{c.committed.label})); err != nil {
				t.Fatalf("seed %d: %v", seed, err)
			}
		}
		expect.NoError(t, cmp.Or(c.takeCheckpoint(), checkUsage(c.Store)))
	}
}

// Whether an opening looks at the torn commit depends on the order of two random names.
func TestACommitThatWasCutShortIsNotTakenForArrivingOnceItsParentIsGone(t *testing.T) {
	t.Parallel()
	for seed := range uint64(16) {
		files := newFolder()
		c := created(t, files, seed)
		var batch blockproto.Batch
		batch.Add(2, 0, 0)
		expect.NoError(t, c.commit(batch))
		kept, home := c.committed.clone(), c.last.homes[0].String()
		torn := len(files.files[home])
		expect.NoError(t, c.commit(batch))
		files.flip(home, torn)
		c.committed = kept
		if expect.NoError(t, cmp.Or(c.open(request{}), c.takeCheckpoint(), c.open(request{}))); c.Others.hasCommits() {
			t.Fatalf("seed %d: a false alarm: %+v", seed, c.Others)
		}
	}
}

func TestALargeCommitIsWholeOrAbsent(t *testing.T) {
	t.Parallel()
	files, random := simfs.New(), rand.New(rand.NewPCG(1, 4))
	c := created(t, storage.InDirectory(files), 1)
	c.config.SegmentSize = maxSegmentSize
	expect.NoError(t, cmp.Or(c.open(request{}), c.writeRun(2, 0, 40, 0), c.writeRun(3, 0, 40, 0), c.writeRun(4, 0, maxSyncedWithCommit+1, 0)))
	anchors := []Label{c.committed.label}
	files.Before = func(call simfs.Call) error {
		for i := 0; i < 12 && call.Op == "sync"; i++ {
			if err := c.recoverFrom(files.PowerCut(random), random, anchors); err != nil {
				t.Error(call, err)
			}
		}
		return nil
	}
	expect.NoError(t, c.commit(blockproto.Batch{}))
}

// Linux may go on showing the pages of a failed sync, whatever it is told.
func TestASuccessorBuildsOnNoCommitWhoseSyncHasFailed(t *testing.T) {
	t.Parallel()
	files := newFolder()
	c := created(t, files, 1)
	files.syncFailure = syscall.ENOSPC
	if err := c.commit(c.randomBatch()); !errors.Is(err, syscall.EIO) {
		t.Errorf("the commit says %v", err)
	}
	files.syncFailure = nil
	if isInDoubt, err := c.resume(); isInDoubt || err != nil {
		t.Error(isInDoubt, err)
	}
	expect.NoError(t, cmp.Or(c.commit(c.randomBatch()), c.open(request{})))
}

func TestKeySlotsAreOldOrNewAfterAPowerCutAndLieInTwoFiles(t *testing.T) {
	t.Parallel()
	files, random := simfs.New(), rand.New(rand.NewPCG(1, 1))
	in := storage.InDirectory(files)
	allowed := []string{"old", "new"}
	cut := func(simfs.Call) error {
		for range 10 {
			if found, err := findKeys(InDirectory(files.PowerCut(random), 1)); err != nil || !slices.Contains(allowed, string(found.Slots)) {
				t.Fatalf("found %+v, %v", found, err)
			}
		}
		return nil
	}
	expect.NoError(t, setKeys(configOf(in), []byte("old")))
	files.Before = cut
	expect.NoError(t, setKeys(configOf(in), []byte("new")))
	files.Before, allowed = nil, allowed[1:]
	expect.NoError(t, cut(simfs.Call{}))
	left := must(in.List(func(string) bool { return true }))
	if expect.NoError(t, in.Remove([]string{left[0].Name})); len(left) != 2 || string(must(findKeys(configOf(in))).Slots) != "new" {
		t.Errorf("the store has %v", left)
	}
}
