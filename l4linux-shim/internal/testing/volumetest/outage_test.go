package volumetest

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// A sync that fails drops the pages, and what it was to commit may show all the same.
func TestClientsNoticeNothingOfOutagesAndEveryCrashBetweenThemRecovers(t *testing.T) {
	t.Parallel()
	cutter := &powerCutter{
		cuts: func(random *rand.Rand, call simfs.Call) int {
			return map[bool]int{true: 1}[call.Changes && (call.Name == "" || !testing.Short() && random.IntN(rig.Effort(6, 1)) == 0)]
		},
		outage: func(random *rand.Rand, call simfs.Call) int {
			if strings.HasPrefix(call.Op, "sync") && random.IntN(2) == 0 || random.IntN(20) == 0 {
				return 1 + random.IntN(3)
			}
			return 0
		},
	}
	expect.NoError(t, cutter.cut(t, shortWorkloads()...))
	if t.Log(cutter.outages, "outages,", cutter.verified.Load(), "crashes"); cutter.outages < 25 {
		t.Error("too few outages")
	}
}

// A flakyStore fails or delays calls above the layout.
type flakyStore struct {
	service.Store
	*faults
}

type faults struct {
	away        atomic.Bool  // all calls fail
	loseAnswers atomic.Int64 // so many commits are carried out, and fail
	badSector   atomic.Bool  // reads of the first user file fail
	servers     atomic.Int64
	// onCommit, if set, comes before each commit.
	onCommit atomic.Pointer[func()]
	activity atomic.Uint32
}

var errAway = ipc.Explain(syscall.ENOTCONN, "the cable is out")

func (s flakyStore) unlessAway(do func() error) error {
	if s.away.Load() {
		return errAway
	}
	return do()
}

func (s flakyStore) Open(request *blockproto.Opening) (*blockproto.Opened, error) {
	if s.away.Load() {
		return nil, errAway
	}
	return s.Store.Open(request)
}

func (s flakyStore) Read(extents blockproto.Extents, out []byte, frozen bool) error {
	if s.badSector.Load() && extents[0].Container == 3 {
		return syscall.EIO
	}
	return s.unlessAway(func() error { return s.Store.Read(extents, out, frozen) })
}

func (s flakyStore) Write(batch *blockproto.Batch, blocks []byte) error {
	return s.unlessAway(func() error { return s.Store.Write(batch, blocks) })
}

func (s flakyStore) committing(commit func() (*blockproto.Advice, error)) (*blockproto.Advice, error) {
	if before := s.onCommit.Load(); before != nil {
		(*before)()
	}
	if s.away.Load() {
		return nil, errAway
	}
	advice, err := commit()
	if err == nil && s.loseAnswers.Add(-1) >= 0 {
		return nil, errAway
	}
	return advice, err
}

func (s flakyStore) Commit(label blockproto.Label, batch *blockproto.Batch, blocks, transaction []byte) (*blockproto.Advice, error) {
	return s.committing(func() (*blockproto.Advice, error) { return s.Store.Commit(label, batch, blocks, transaction) })
}

func (s flakyStore) Checkpoint(request *blockproto.LabelledCheckpoint) (*blockproto.Advice, error) {
	return s.committing(func() (*blockproto.Advice, error) { return s.Store.Checkpoint(request) })
}

func (s flakyStore) Activity() blockproto.Count { return blockproto.Count(s.activity.Load()) }

type flakyVolume struct {
	*rig.Local
	faults
	t      *testing.T
	files  *simfs.FS
	anchor *rig.Anchor
	model  *model.FS
}

func newFlakyVolume(t *testing.T, timeout time.Duration) *flakyVolume {
	t.Parallel()
	files, start := emptyVolume(t)
	v := &flakyVolume{t: t, files: files, anchor: rig.NewAnchor(start), model: model.New()}
	serve := func(root ipc.FD) {
		v.servers.Add(1)
		service.Serve(root, flakyStore{newStore(files), &v.faults})
	}
	v.Local = expect.Must(rig.StartLocalWithin(timeout, serve, v.anchor, sealedproto.ModeWrite, tinyCache))
	t.Cleanup(func() { _ = v.Close() })
	return v
}

func (v *flakyVolume) run(ops ...model.Op) {
	v.t.Helper()
	for _, op := range ops {
		expect.NoError(v.t, op.Run(v.model, v.Root))
	}
}

func (v *flakyVolume) health() (health fsproto.Health) {
	own := expect.Must(v.Root.Capability().Derive(ipc.Manage, ""))
	defer own.Close()
	expect.NoError(v.t, own.Call(fsproto.OpHealth, nil, &health))
	return health
}

// wantDurable cuts the power.
func (v *flakyVolume) wantDurable() {
	v.t.Helper()
	left := crash{allowed: []model.State{v.model.State()}}
	v.files.Locked(func() { left.files, left.anchor = v.files.PowerCut(rand.New(rand.NewPCG(1, 1))), v.anchor.State() })
	expect.NoError(v.t, left.recover(rig.NewAnchor(left.anchor), false))
}

func TestChangesFailWhileTheStoreIsAwayAndWhatWasAcknowledgedIsKept(t *testing.T) {
	v := newFlakyVolume(t, 2*time.Second)
	v.run(model.Replace("large", model.Content(1, 3<<20)), model.Replace("small", []byte("x")))
	file := expect.Must(v.Root.OpenFile("small", os.O_WRONLY, 0))
	v.away.Store(true)
	v.run(model.Mkdir("unsaved"))

	failures := map[string]error{"Sync": v.Root.Sync(), "mkdir": v.Root.Mkdir("a", 0o755), "rename": v.Root.Rename("small", "b"), "remove": v.Root.Remove("large")}
	_, failures["write"] = file.Write([]byte("y"))
	failures["truncate"] = file.Truncate(0)
	for what, err := range failures {
		if !errors.Is(err, syscall.EIO) || !strings.Contains(err.Error(), "the cable is out") {
			t.Errorf("%s: %v", what, err)
		}
	}
	if health := v.health(); health.State != fsproto.Waiting || health.Blocks || health.Unsaved == 0 {
		t.Errorf("%+v", health)
	}
	v.away.Store(false)
	expect.Eventually(t, "the volume to go on unasked", func() bool { return v.health().State == fsproto.Healthy })
	v.wantDurable()
}

func TestNoTransactionFollowsACommitWhoseAnswerWasLost(t *testing.T) {
	v := newFlakyVolume(t, time.Minute)
	for lost := range int64(3) {
		v.loseAnswers.Store(lost)
		// Sending its blocks again must take nothing from the commit.
		v.run(model.Replace(fmt.Sprint(lost), model.Content(uint64(lost), 300_000)))
		allowed := []model.State{v.model.State()}
		var crashes []crash
		v.files.Locked(func() {
			v.files.Before = func(call simfs.Call) error {
				if v.loseAnswers.Load() < lost && call.Changes && !testing.Short() {
					crashes = append(crashes, crash{files: v.files.Kill(), anchor: v.anchor.State(), allowed: allowed})
				}
				return nil
			}
		})
		v.run(model.Sync())
		v.files.Locked(func() { v.files.Before = nil })
		for _, left := range crashes {
			expect.NoError(t, left.readOnly(rig.NewAnchor(left.anchor)))
		}
		v.run(model.Mkdir(fmt.Sprint("after", lost)), model.Sync())
		v.wantDurable()
	}
}

func TestABadSectorFailsOnlyItsReads(t *testing.T) {
	v := newFlakyVolume(t, time.Minute)
	v.run(model.Replace("bad", model.Content(1, 1<<20)), model.Replace("good", model.Content(2, 1<<20)), model.Sync())
	v.badSector.Store(true)
	for range 20 {
		if _, err := v.Root.ReadFile("bad"); !errors.Is(err, syscall.EIO) {
			t.Fatal(err)
		}
	}
	expect.Must(v.Root.ReadFile("good"))
	if v.run(model.Mkdir("more"), model.Sync()); v.servers.Load() != 2 || v.health().State != fsproto.Healthy {
		t.Errorf("%d block servers, %+v", v.servers.Load(), v.health())
	}
}

func TestASlowStoreIsWaitedForAndASilentOneIsReplaced(t *testing.T) {
	rig.Long(t)
	const timeout = 2 * time.Second
	v := newFlakyVolume(t, timeout)
	for _, isActive := range []bool{true, false} {
		v.onCommit.Store(new(func() {
			v.onCommit.Store(nil)
			for range 100 {
				if time.Sleep(timeout * 3 / 2 / 100); isActive {
					v.activity.Add(1)
				}
			}
			if !isActive {
				expect.Eventually(t, "a time-out", func() bool { return strings.Contains(fmt.Sprint(v.health().Cause), "in time") })
			}
		}))
		v.run(model.Mkdir(fmt.Sprint(isActive)))
		if err := v.Root.Sync(); isActive && (err != nil || v.servers.Load() > 1) {
			t.Fatal("a slow store was given up: ", err)
		}
	}
	expect.Eventually(t, "a successor", func() bool { return v.servers.Load() == 2 && v.Root.Sync() == nil })
	v.wantDurable()
}

func TestAFullStoreRefusesAllButRemovals(t *testing.T) {
	v := newFlakyVolume(t, time.Minute)
	v.run(model.Replace("old", model.Content(1, 50_000)), model.Sync(), model.Replace("new", model.Content(2, 200_000)))
	v.files.Locked(func() { v.files.Capacity = v.files.Used() + 20_000 })
	v.run(model.Write("new", 0, model.Content(3, 200_000)))
	for _, err := range []error{v.Root.Sync(), v.Root.Mkdir("a", 0o755), v.Root.Rename("old", "b"), v.health().Cause} {
		if !errors.Is(err, syscall.ENOSPC) {
			t.Error(err)
		}
	}
	v.run(model.Remove("new"))
	v.files.Locked(func() { v.files.Capacity = 0 })
	if v.run(model.Mkdir("a"), model.Sync()); v.servers.Load() > 1 {
		t.Error("the block server was replaced")
	}
	v.wantDurable()
}

// The page cache shows a commit that is not on the disk, since its sync has failed.
func TestNobodyAnchorsOrBuildsOnACommitWhoseSyncHasFailed(t *testing.T) {
	for _, mode := range []sealedproto.Mode{sealedproto.ModeRead, sealedproto.ModeWrite} {
		files, start := emptyVolume(t)
		anchor, m := rig.NewAnchor(start), model.New()
		volume := expect.Must(rig.StartLocalWithin(100*time.Millisecond, func(root ipc.FD) { serve(root, files) }, anchor, sealedproto.ModeWrite, tinyCache))
		isAway := false
		files.Locked(func() {
			files.Before = func(call simfs.Call) error {
				isAway = isAway || call.Op == "sync"
				return map[bool]error{true: syscall.EIO}[isAway]
			}
		})
		before := m.State()
		if expect.NoError(t, model.Mkdir("a").Run(m, volume.Root)); volume.Root.Sync() == nil || volume.Close() == nil {
			t.Fatal("the sync did not fail")
		}
		files.Locked(func() { files.Before = nil })
		next := mustOpen(t, files, anchor, mode)
		left := crash{allowed: []model.State{before, m.State()}}
		files.Locked(func() { left.files = files.PowerCut(rand.New(rand.NewPCG(1, 1))) })
		expect.NoError(t, errors.Join(left.recover(rig.NewAnchor(anchor.State()), false), next.Close()))
	}
}

func TestASuccessorNeedsNoMoreRoomThanItsPredecessor(t *testing.T) {
	v := newFlakyVolume(t, time.Minute)
	v.run(model.Replace("file", model.Content(1, 3<<20)), model.Sync(), model.Write("file", 0, model.Content(2, 3<<20)))
	v.files.Locked(func() { v.files.Capacity = v.files.Used() + 2<<20 }) // half of which is the reserve
	for range 3 {
		v.CutOffBlocks()
		expect.NoError(t, compare(v.Root, v.model))
	}
	v.run(model.Sync())
	v.wantDurable()
}

// The cache is too small for the directories, so they are flushed early, and no transaction holds them.
func TestASuccessorKeepsTheProvisionalBlocksOfEarlierCommits(t *testing.T) {
	v := newFlakyVolume(t, time.Minute)
	for round := range 2 {
		for i := range 200 {
			if round == 0 {
				v.run(model.Mkdir(fmt.Sprint(i)))
			}
			v.run(model.Mkdir(fmt.Sprint(i, "/", round)))
		}
		v.run(model.Sync())
		v.CutOffBlocks()
		expect.NoError(t, compare(v.Root, v.model))
	}
	v.wantDurable()
}
