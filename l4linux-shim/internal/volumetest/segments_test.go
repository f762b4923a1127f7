package volumetest

import (
	"errors"
	"flag"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/simfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// These tests run the real fs server on package segments, whose own tests stand in for it.

var statesFlag = flag.Int64("states", 0, "how many crash states of segments to verify at least")

func TestSegmentsOutlastCrashes(t *testing.T) {
	if testing.Short() {
		t.Skip("it adds nothing under the race detector")
	}
	cutter := &powerCutter{cuts: func(random *rand.Rand, call simfs.Call) int {
		return map[bool]int{true: 1}[call.Changes && random.IntN(rig.Effort(4, 1)) == 0]
	}}
	check(t, cutter.cut(t, shortWorkloads()...))
	for seed := uint64(0); cutter.verified.Load() < max(*statesFlag, int64(rig.Effort(0, 10_000))); seed++ {
		check(t, cutter.cut(t, seeded(seed, 150)))
	}
	t.Log(cutter.verified.Load(), "crash states")
}

func TestSegmentsOutlastFaults(t *testing.T) {
	if !rig.Thorough() {
		t.Skip("make thorough runs it")
	}
	for name, test := range map[string]func(*testing.T){
		"calls": TestNothingSyncedIsLostWhicheverCallFails, "deaths": TestClientsNoticeNothingWhereverTheBlockServerDies,
		"outages": TestClientsNoticeNothingOfOutagesAndEveryCrashBetweenThemRecovers,
	} {
		t.Run(name, test)
	}
}

func TestSegmentsOnAFullDiskLetTheNextWriteThroughAfterARemoval(t *testing.T) {
	t.Parallel()
	files, anchor, m := newFiles(t), &rig.Anchor{}, model.New()
	files.Capacity = 8 << 20
	volume := mustOpen(t, files, anchor, sealedproto.ModeCreate)
	for _, op := range []model.Op{model.Replace("old", model.Content(1, 2<<20)), model.Create("filler", fsproto.NewFile{}), model.Sync()} {
		check(t, op.Run(m, volume.Root))
	}
	for offset, applied := int64(0), true; applied; offset += 100_000 {
		var err error
		applied, err = model.Write("filler", offset, model.Content(2, 100_000)).Try(m, volume.Root, syscall.ENOSPC)
		check(t, err)
	}
	for _, op := range []model.Op{model.Remove("old"), model.Replace("new", model.Content(3, 1<<20)), model.Sync()} {
		check(t, op.Run(m, volume.Root))
	}
	check(t, errors.Join(volume.Close(), crash{files: files, allowed: []model.State{m.State()}}.readOnly(anchor)))
}

func TestSegmentsThatTwoMachinesHaveWrittenAreRefusedAndEitherCanBeAdopted(t *testing.T) {
	t.Parallel()
	first, anchor := newFiles(t), &rig.Anchor{}
	check(t, mustOpen(t, first, anchor, sealedproto.ModeCreate).Close())
	stores, anchors := []*simfs.FS{first, first.Kill()}, []*rig.Anchor{anchor, rig.NewAnchor(anchor.State())}
	models := []*model.FS{model.New(), model.New()}
	for i, name := range []string{"a", "b"} {
		volume := mustOpen(t, stores[i], anchors[i], sealedproto.ModeWrite)
		check(t, errors.Join(model.Replace(name, []byte(name)).Run(models[i], volume.Root), volume.Close()))
	}
	for _, name := range must(stores[1].List(".")) {
		from := must(stores[1].Open(name, vfs.ReadOnly))
		content := make([]byte, must(from.Size()))
		must(from.ReadAt(content, 0))
		must(must(first.Open(name, vfs.Create)).WriteAt(content, 0))
	}
	for i, anchor := range anchors {
		mixed := first.Kill()
		if _, err := openOn(mixed, anchor, sealedproto.ModeRead); !errors.Is(err, ipc.ErrFreshness) {
			t.Errorf("machine %d: %v", i, err)
		}
		check(t, mustOpen(t, mixed, anchor, sealedproto.ModeAdopt).Close())
		check(t, crash{files: mixed, allowed: []model.State{models[i].State()}}.readOnly(anchor))
	}
	// The anchor has moved on with the adoption, so both lines are older than it.
	if _, err := openOn(first.Kill(), anchor, sealedproto.ModeRead); err == nil || !strings.Contains(err.Error(), "rolled back") {
		t.Errorf("a second line hides a rollback: %v", err)
	}
}
