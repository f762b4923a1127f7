package volumetest

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// The race detector's run, which is short, has all CPUs.
func TestMain(m *testing.M) {
	if flag.Parse(); !testing.Short() {
		rig.RestartOnOneCPU()
	}
	debug.SetGCPercent(800) // the heap is small, and each opening makes a new cache
	os.Exit(m.Run())
}

// A crash is what a power cut or a kill left.
type crash struct {
	files   *simfs.FS
	anchor  sealedproto.State
	allowed []model.State // from the last Sync to the operation under way
	where   string
}

// A powerCutter takes crashes from running workloads, and verifies them meanwhile.
type powerCutter struct {
	// cuts returns how many crashes to take before a call.
	cuts    func(*rand.Rand, simfs.Call) int
	forgets func(simfs.Call) bool
	// outage, if set, returns how many calls in a row fail from here on. Each step of a workload meets at most one.
	outage  func(*rand.Rand, simfs.Call) int
	outages int

	crashes  chan crash
	workers  sync.WaitGroup
	verified atomic.Int64
	failure  atomic.Pointer[error]
}

func atEveryCall(changing int) func(*rand.Rand, simfs.Call) int {
	return func(_ *rand.Rand, call simfs.Call) int { return map[bool]int{true: changing, false: 1}[call.Changes] }
}

// cut returns the first crash that went wrong, if any.
func (p *powerCutter) cut(t *testing.T, workloads ...*workload) error {
	p.crashes = make(chan crash, 8)
	for worker := range 3 * uint64(runtime.NumCPU()) { // a recovery also waits
		p.workers.Go(func() {
			random := rand.New(rand.NewPCG(worker, 0))
			for c := range p.crashes {
				p.verify(c, random, random.IntN(40) == 0)
			}
		})
	}
	for _, w := range workloads {
		p.run(t, w)
	}
	close(p.crashes)
	if p.workers.Wait(); p.failure.Load() != nil {
		return *p.failure.Load()
	}
	return nil
}

func (p *powerCutter) run(t *testing.T, w *workload) {
	files, anchor, random := simfs.New(), &rig.Anchor{}, rand.New(rand.NewPCG(1, 2))
	volume := mustOpen(t, files, anchor, sealedproto.ModeCreate)
	var synced, started atomic.Int64
	take := func(call simfs.Call) {
		for cuts := p.cuts(random, call); cuts > 0 && p.failure.Load() == nil; cuts-- {
			c := crash{nil, anchor.State(), w.states[synced.Load() : started.Load()+1], fmt.Sprintf("%s, step %d, before %v", w.name, started.Load(), call)}
			if random.IntN(8) == 0 {
				c.files, c.where = files.Kill(), c.where+", killed"
			} else {
				c.files = files.PowerCut(random)
			}
			p.crashes <- c
		}
	}
	failing, mayFail := 0, false
	files.Locked(func() {
		files.Forgets, files.Before = p.forgets, func(call simfs.Call) error {
			if take(call); mayFail && p.outage != nil {
				if failing = p.outage(random, call); failing > 0 {
					mayFail, p.outages = false, p.outages+1
				}
			}
			if failing = max(failing-1, -1); failing >= 0 {
				return syscall.EIO
			}
			return nil
		}
	})
	m := model.New()
	for _, op := range w.ops {
		step := started.Add(1)
		if files.Locked(func() { mayFail = failing <= 0 }); op.Name == reopen.Name {
			expect.NoError(t, volume.Close())
			synced.Store(step)
			files.Locked(func() { failing, mayFail = 0, false }) // a volume that does not open says so at once
			volume = mustOpen(t, files, anchor, sealedproto.ModeWrite)
		} else if op.Name == compaction.Name {
			expect.NoError(t, compact(volume))
		} else if expect.NoError(t, op.Run(m, volume.Root)); op.IsSync {
			synced.Store(step)
			files.Locked(func() { take(simfs.Call{Op: "the next step", Changes: true}) })
		}
	}
	expect.NoError(t, volume.Close())
}

// verify recovers from c. If again is set it also cuts the power at every call of that recovery.
func (p *powerCutter) verify(c crash, random *rand.Rand, again bool) {
	anchor := rig.NewAnchor(c.anchor)
	var further []crash
	if again || strings.HasSuffix(c.where, "killed") && random.IntN(4) == 0 {
		c.files.Before = func(call simfs.Call) error {
			if call.Changes {
				further = append(further, crash{c.files.PowerCut(random), anchor.State(), c.allowed, fmt.Sprint(c.where, ", and in recovery before ", call)})
			}
			return nil
		}
	}
	if err := c.recover(anchor, random.IntN(10) == 0); err != nil {
		p.failure.CompareAndSwap(nil, new(fmt.Errorf("%s: %w", c.where, err)))
	}
	p.verified.Add(1)
	for _, next := range further {
		p.verify(next, random, false)
	}
}

// shown returns the state of a volume, which must be an allowed one.
func (c crash) shown(volume *rig.Local) (model.State, error) {
	got, err := model.Read(volume.Root)
	if err == nil && !slices.ContainsFunc(c.allowed, func(want model.State) bool { return slices.Equal(got, want) }) {
		err = fmt.Errorf("it shows none of the %d states since the last Sync; against that: %w", len(c.allowed), got.Diff(c.allowed[0]))
	}
	return got, err
}

// open spares the block server's calls their sockets, which takes a third off the time.
func (c crash) open(anchor *rig.Anchor, mode sealedproto.Mode) (*rig.Local, error) {
	return rig.StartLocal(func(root ipc.FD) {
		store := newStore(c.files)
		defer store.Close()
		server := ipc.ServeDirectly(root, service.Root(store), service.Allowance)
		defer server.Stop()
		server.Wait()
	}, anchor, mode, tinyCache)
}

// recover opens a crashed store, and writes to it. If thorough, it also reads it before and after.
func (c crash) recover(anchor *rig.Anchor, thorough bool) error {
	if thorough {
		if err := c.readOnly(anchor); err != nil {
			return fmt.Errorf("read-only: %w", err)
		}
	}
	volume, err := c.open(anchor, sealedproto.ModeWrite)
	if err != nil {
		return err
	}
	defer volume.Close()
	c.files.Locked(func() { c.files.Before = nil })
	got, err := c.shown(volume)
	if err != nil {
		return err
	}
	var status blockproto.Status
	blocks := volume.Blocks()
	defer blocks.Close()
	if err := blocks.Call(blockproto.OpStatus, nil, &status); err != nil || status.IsArriving || status.IsIncomplete {
		return errors.Join(err, fmt.Errorf("a false alarm: %+v, with the files %q", status, expect.Must(c.files.List("."))))
	}
	written := model.Content(9, 5000)
	if err := errors.Join(volume.Root.WriteFile("new", written, 0o644), volume.Root.Sync()); err != nil {
		return fmt.Errorf("writing afterwards: %w", err)
	}
	if read, err := volume.Root.ReadFile("new"); err != nil || !bytes.Equal(read, written) {
		return fmt.Errorf("reading what was written afterwards: %w", err)
	}
	if err := errors.Join(volume.Root.Remove("new"), volume.Close()); err != nil || !thorough {
		return err
	}
	c.allowed = []model.State{got}
	return c.readOnly(anchor)
}

func (c crash) readOnly(anchor *rig.Anchor) error {
	volume, err := c.open(anchor, sealedproto.ModeRead)
	if err != nil {
		return err
	}
	defer volume.Close()
	_, err = c.shown(volume)
	return err
}

var statesFlag = flag.Int64("states", int64(rig.Efforts(1000, 2000, 10_000)), "how many crash states to verify at least")

func TestEveryCrashLeavesASyncedStateAndNoAlarm(t *testing.T) {
	short := &powerCutter{cuts: atEveryCall(rig.Effort(1, 8))}
	long := &powerCutter{cuts: func(random *rand.Rand, call simfs.Call) int {
		return map[bool]int{true: 1}[call.Changes && random.IntN(3) == 0]
	}}
	seeds, wanted := rig.Effort[uint64](1, 8), *statesFlag
	if testing.Short() {
		short.cuts, seeds, wanted = long.cuts, 0, 100
	}
	expect.NoError(t, short.cut(t, shortWorkloads()...))
	for seed := uint64(0); seed < seeds || short.verified.Load()+long.verified.Load() < wanted; seed++ {
		expect.NoError(t, long.cut(t, seeded(seed, 150)))
	}
	t.Logf("%d crash states of short workloads, and %d of long ones", short.verified.Load(), long.verified.Load())
}

func TestTheCrashTestFailsWithoutEachKindOfSync(t *testing.T) {
	if testing.Short() {
		t.Skip("it adds nothing under the race detector")
	}
	for kind, forgets := range map[string]func(simfs.Call) bool{
		"segments":                   func(c simfs.Call) bool { return c.Op == "sync" && strings.HasSuffix(c.Name, ".seg") },
		"second segment of a writer": func(c simfs.Call) bool { return c.Op == "sync" && strings.HasSuffix(c.Name, "-2.seg") },
		"directory":                  func(c simfs.Call) bool { return c.Op == "syncdir" },
	} {
		cutter := &powerCutter{cuts: atEveryCall(2), forgets: forgets}
		if err := cutter.cut(t, shortWorkloads()...); err == nil {
			t.Errorf("nothing went wrong without the sync of the %s", kind)
		} else {
			t.Logf("without the sync of the %s: %.150v", kind, err)
		}
	}
}
