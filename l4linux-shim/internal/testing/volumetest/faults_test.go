package volumetest

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// forEachCall runs attempt for each workload, with the number of each of its calls in turn.
func forEachCall(t *testing.T, attempt func(t *testing.T, w *workload, n int64)) {
	for i, w := range shortWorkloads() {
		t.Run(w.name, func(t *testing.T) {
			t.Parallel()
			calls := callsOf(t, w)
			for n, call := range calls {
				thinned := (i >= 7 || !rig.IsLong()) && !strings.HasPrefix(call.Op, "sync")
				if n%35 == 0 || !testing.Short() && (!thinned || n%7 == 0) && (rig.IsLong() || i%2 == 0) {
					attempt(t, w, int64(n+1))
				}
			}
			if len(calls) < 20 {
				t.Errorf("only %d calls", len(calls))
			}
		})
	}
}

func callsOf(t *testing.T, w *workload) (calls []simfs.Call) {
	expect.NoError(t, (&powerCutter{cuts: func(_ *rand.Rand, call simfs.Call) int {
		if call.Name != "" {
			calls = append(calls, call)
		}
		return 0
	}}).cut(t, w))
	return calls
}

func TestNothingSyncedIsLostWhicheverCallFails(t *testing.T) {
	for _, errno := range []syscall.Errno{syscall.EIO, syscall.ENOSPC} {
		t.Run(errno.Error(), func(t *testing.T) {
			forEachCall(t, func(t *testing.T, w *workload, n int64) {
				if rig.Thorough() || errno == syscall.EIO && n%2 == 1 || n%6 == 0 {
					failOneCall(t, w, n, errno)
				}
			})
		})
	}
}

func failOneCall(t *testing.T, w *workload, n int64, errno syscall.Errno) {
	files, anchor, m := simfs.New(), &rig.Anchor{}, model.New()
	volume := mustOpen(t, files, anchor, sealedproto.ModeCreate)
	var calls atomic.Int64
	where := "no failure"
	files.Locked(func() {
		files.Before = func(call simfs.Call) error {
			if calls.Add(1) != n {
				return nil
			}
			where = fmt.Sprint("call ", n, call)
			return errno
		}
	})
	allowed := []model.State{m.State()}
	for _, op := range w.ops {
		var err error
		var applied bool
		if op.Name != reopen.Name {
			applied, err = op.Try(m, volume.Root, errno)
		} else if applied = volume.Close() == nil; !applied {
			break
		} else if volume, err = openOn(files, anchor, sealedproto.ModeWrite); errors.Is(err, errno) {
			volume, err = openOn(files, anchor, sealedproto.ModeWrite)
		}
		if err != nil { // above all, not an integrity error
			t.Fatalf("call %d: %v", n, err)
		}
		if applied && op.IsSync {
			allowed = nil
		}
		allowed = append(allowed, m.State())
	}
	if volume.Close() == nil {
		allowed = []model.State{m.State()}
	}
	left := crash{files: files.PowerCut(rand.New(rand.NewPCG(uint64(n), 0))), allowed: allowed}
	if err := left.recover(anchor, false); err != nil {
		t.Fatalf("%s: %v", where, err)
	}
}

// The block server dies before each call in turn. Its successor finds what was
// written, synced or not, and the power fails after the workload's last Sync.
func TestClientsNoticeNothingWhereverTheBlockServerDies(t *testing.T) {
	forEachCall(t, func(t *testing.T, w *workload, n int64) {
		var files atomic.Pointer[simfs.FS]
		var running atomic.Pointer[rig.Local]
		var calls atomic.Int64
		first, anchor, m := simfs.New(), &rig.Anchor{}, model.New()
		files.Store(first)
		first.Before = func(simfs.Call) error {
			if volume := running.Load(); files.Load() == first && volume != nil && calls.Add(1) == n {
				files.Store(first.Kill())
				volume.CutOffBlocks()
			}
			if files.Load() != first {
				return syscall.EIO
			}
			return nil
		}
		open := func(mode sealedproto.Mode) *rig.Local {
			running.Store(nil)
			volume, err := rig.StartLocal(func(root ipc.FD) { serve(root, files.Load()) }, anchor, mode, tinyCache)
			expect.NoError(t, err)
			running.Store(volume)
			return volume
		}
		volume := open(sealedproto.ModeCreate)
		for _, op := range append(w.ops[:len(w.ops):len(w.ops)], model.Sync()) {
			if op.Name == reopen.Name {
				expect.NoError(t, volume.Close())
				volume = open(sealedproto.ModeWrite)
			} else if err := op.Run(m, volume.Root); err != nil {
				t.Fatalf("call %d: %v", n, err)
			}
		}
		left, store := crash{allowed: []model.State{m.State()}}, files.Load()
		store.Locked(func() { left.files, left.anchor = store.PowerCut(rand.New(rand.NewPCG(uint64(n), 0))), anchor.State() })
		if err := errors.Join(compare(volume.Root, m), volume.Close(), left.recover(rig.NewAnchor(left.anchor), false)); err != nil {
			t.Fatalf("call %d: %v", n, err)
		}
	})
}

func TestAFullStoreWorksAgainOnceThereIsRoom(t *testing.T) {
	files, anchor, m := simfs.New(), &rig.Anchor{}, model.New()
	volume := mustOpen(t, files, anchor, sealedproto.ModeCreate)
	expect.NoError(t, model.Replace("synced", model.Content(1, 100_000)).Run(m, volume.Root))
	expect.NoError(t, model.Create("filler", fsproto.NewFile{}).Run(m, volume.Root))
	expect.NoError(t, volume.Root.Sync())
	synced := m.State()
	files.Locked(func() { files.Capacity = files.Used() + 100_000 })
	for offset, applied := int64(0), true; applied; offset += 100_000 {
		var err error
		applied, err = model.Write("filler", offset, model.Content(2, 100_000)).Try(m, volume.Root, syscall.ENOSPC)
		if expect.NoError(t, err); offset > 10<<20 {
			t.Fatal("writes go on without end")
		}
	}
	if err := volume.Root.Sync(); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("Sync says %v", err)
	}
	left := crash{allowed: []model.State{synced}}
	files.Locked(func() { left.files, files.Capacity = files.Kill(), 0 })
	expect.NoError(t, left.readOnly(rig.NewAnchor(anchor.State())))

	expect.NoError(t, model.Mkdir("more").Run(m, volume.Root))
	expect.NoError(t, volume.Close())
	expect.NoError(t, crash{files: files, allowed: []model.State{m.State()}}.readOnly(anchor))
}

func TestNoCommitFollowsAnotherWriterThroughARestart(t *testing.T) {
	files, start := emptyVolume(t)
	volume := mustOpen(t, files, rig.NewAnchor(start), sealedproto.ModeWrite)
	volume.CutOffBlocks()
	other := rig.NewAnchor(start)
	second := mustOpen(t, files, other, sealedproto.ModeWrite)
	expect.NoError(t, second.Root.Mkdir("other", 0o755))
	want := expect.Must(model.Read(second.Root))
	expect.NoError(t, second.Close())
	if err := errors.Join(volume.Root.Mkdir("a", 0o755), volume.Close()); !errors.Is(err, syscall.EIO) {
		t.Error(err)
	}
	expect.NoError(t, crash{files: files, allowed: []model.State{want}}.readOnly(other))
}
