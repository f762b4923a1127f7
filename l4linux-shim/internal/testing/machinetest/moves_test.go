package machinetest

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/apps/machines"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func wantListing(t *testing.T, m *machine, want string) {
	t.Helper()
	if got := m.listing(); got != want {
		t.Errorf("machine %d has %q, for %q", m.id, got, want)
	}
}

func readAll(file *client.File) (string, error) {
	content, err := io.ReadAll(io.NewSectionReader(file, 0, 100))
	return string(content), err
}

func TestOpenFilesStayTheSameOnesInAnotherLine(t *testing.T) {
	t.Parallel()
	g := groupWith(t, 2, "write changed 0; write removed 0; write both 0")
	first, second := g.machines[0], g.machines[1]
	expect.NoError(t, cmp.Or(first.do("mkdir d; write d/new 1; write both 1"), second.do("write x 2; write y 2; write z 2; write changed 2; rm removed; write both 2")))
	files := map[string]*client.File{}
	for _, name := range []string{"d/new", "changed", "removed", "both"} {
		files[name] = expect.Must(first.Root.OpenFile(name, os.O_RDWR, 0))
	}
	granted, number := expect.Must(first.Root.Narrow("d", client.ReadWrite)), client.AttrOf(expect.Must(files["d/new"].Stat())).File
	g.deliver(all)
	expect.Must(second.reconcile(machines.MergeIfSure))
	expect.Must(g.converge())
	if client.AttrOf(expect.Must(files["d/new"].Stat())).File == number {
		t.Fatal("the file has kept its number")
	}
	for name, want := range map[string]string{"d/new": "1", "changed": "2", "both": "1"} {
		if got, err := readAll(files[name]); got != want || err != nil {
			t.Errorf("%s: %q, %v", name, got, err)
		}
		expect.Must(files[name].WriteAt([]byte("+"), 1))
	}
	if _, err := files["removed"].WriteAt([]byte("lost"), 0); !errors.Is(err, syscall.ESTALE) {
		t.Errorf("a write to a file that is gone: %v", err)
	}
	expect.NoError(t, granted.WriteFile("later", []byte("3"), 0o644))
	wantListing(t, first, "both=2 both.c1=1+ changed=2+ d/ d/later=3 d/new=1+ x=2 y=2 z=2")
}

func TestAFileWithoutANameOutlastsAnotherMachinesChanges(t *testing.T) {
	t.Parallel()
	g := groupWith(t, 2, "")
	first, second := g.machines[0], g.machines[1]
	expect.NoError(t, first.do(""))
	unnamed := expect.Must(first.Root.OpenFile(".", os.O_RDWR|client.Unnamed, 0o644))
	expect.Must(unnamed.Write([]byte("1")))
	expect.NoError(t, first.Root.Sync())
	g.deliver(all)
	expect.NoError(t, second.do("write b 2")) // which takes the file for one that a crash has left
	expect.Must(g.converge())
	expect.NoError(t, cmp.Or(unnamed.Publish(first.Root, "a"), first.Root.Sync()))
	expect.Must(g.converge())
	wantListing(t, second, "a=1 b=2")
}

func TestFollowingWritesNothingAndKeepsASnapshotOpen(t *testing.T) {
	t.Parallel()
	g := groupWith(t, 2, "write a 0; snapshot s; write a 1")
	first, second := g.machines[0], g.machines[1]
	expect.NoError(t, first.open(sealedproto.ModeRead))
	past := expect.Must(first.OpenSnapshot("s"))
	defer past.Close()
	for round := range 3 {
		expect.NoError(t, second.do(fmt.Sprint("write a ", round+2)))
		g.deliver(all)
		before := sizesIn(first.files)
		if report := expect.Must(first.reconcile(machines.FollowOnly)); !report.HasMoved || fmt.Sprint(before) != fmt.Sprint(sizesIn(first.files)) {
			t.Errorf("%+v", report)
		}
		wantListing(t, first, fmt.Sprint("a=", round+2))
	}
	if content := expect.Must(past.ReadFile("a")); string(content) != "0" || first.anchor.State() != second.anchor.State() {
		t.Errorf("the snapshot has %q, and the anchors are %v and %v", content, first.anchor.State(), second.anchor.State())
	}
}

func TestAMergeIsWholeOrAbsentWhereverThePowerFails(t *testing.T) {
	t.Parallel()
	const merged, own = "a=2 a.c1=1 d/ d/c=2 e=1", "a=1 b=0 e=1"
	g := groupWith(t, 2, "write a 0; write b 0")
	first, second := g.machines[0], g.machines[1]
	expect.NoError(t, cmp.Or(first.do("write a 1; write e 1; snapshot s"), second.do("write a 2; snapshot s; mkdir d; write d/c 2; rm b")))
	g.deliver(all)
	var crashed []*machine
	random := rand.New(rand.NewPCG(1, 1))
	first.files.Before = func(call simfs.Call) error {
		if call.Changes {
			crashed = append(crashed, &machine{id: 1, files: first.files.PowerCut(random), anchor: rig.NewAnchor(first.anchor.State())})
		}
		return nil
	}
	expect.Must(first.reconcile(machines.MergeIfSure))
	first.files.Locked(func() { first.files.Before = nil })
	found := map[string]bool{}
	for _, m := range append(crashed, &machine{id: 1, files: first.files.PowerCut(random), anchor: rig.NewAnchor(first.anchor.State())}) {
		m.anchor.Machine = m.id
		expect.NoError(t, m.open(sealedproto.ModeWrite))
		found[m.listing()] = true
		expect.Must(m.reconcile(machines.MergeIfSure))
		if wantListing(t, m, merged); len(m.snapshots()) != 2 || !slices.ContainsFunc(expect.Must(m.readSnapshot("s.conflict-00000002")), func(file string) bool { return strings.HasPrefix(file, `"b"`) }) {
			t.Errorf("the snapshots are %v", m.snapshots())
		}
		expect.NoError(t, errors.Join(m.checkStructure(), m.close()))
	}
	if len(found) != 2 || !found[merged] || !found[own] {
		t.Errorf("%d crashes have left %v", len(crashed), found)
	}
}

func TestAMergeThatFindsNoRoomLeavesTheVolumeWorking(t *testing.T) {
	t.Parallel()
	g := groupWith(t, 2, "")
	first, second := g.machines[0], g.machines[1]
	for _, m := range g.machines {
		expect.NoError(t, cmp.Or(m.do(""), m.Root.WriteFile(fmt.Sprint("large", m.id), model.Content(uint64(m.id), 4<<20), 0o644), m.Root.Sync()))
	}
	g.deliver(all)
	first.files.Locked(func() { first.files.Capacity = first.files.Used() + 4<<20 })
	for range 3 {
		if _, err := first.reconcile(machines.MergeIfSure); !errors.Is(err, syscall.ENOSPC) {
			t.Fatal(err)
		}
		expect.NoError(t, first.do("write b 1"))
	}
	first.files.Locked(func() { first.files.Capacity = 0 })
	expect.Must(g.converge())
	if entries := expect.Must(second.Root.ReadDir(".")); len(entries) != 3 {
		t.Error(entries)
	}
}

func TestAMergeThatFindsNoRoomCopiesTheSmallerChanges(t *testing.T) {
	t.Parallel()
	g := groupWith(t, 2, "")
	first, second := g.machines[0], g.machines[1]
	expect.NoError(t, cmp.Or(first.do("write a 1"), second.do(""), second.Root.WriteFile("large", model.Content(1, 4<<20), 0o644), second.Root.Sync()))
	g.deliver(all)
	first.files.Locked(func() { first.files.Capacity = first.files.Used() + 3<<20 })
	expect.Must(first.reconcile(machines.MergeIfSure))
	if entries := expect.Must(first.Root.ReadDir(".")); len(entries) != 2 {
		t.Error(entries)
	}
}

func TestBothMachinesAreToldOfEachConflictOnce(t *testing.T) {
	t.Parallel()
	want := []machines.Conflict{{Path: "/a", Copy: "/a.conflict-00000001", Machine: 1}, {Path: "s", Copy: "s.conflict-00000002", Machine: 2, IsSnapshot: true}}
	for _, staysOpen := range []bool{true, false} {
		g := groupWith(t, 2, "write a 0")
		for _, m := range g.machines {
			if expect.NoError(t, m.do(fmt.Sprint("write a ", m.id, "; snapshot s"))); !staysOpen {
				expect.NoError(t, m.close())
			}
		}
		for _, m := range g.machines {
			if g.deliver(all); !slices.Equal(expect.Must(m.reconcile(machines.MergeIfSure)).Conflicts, want) {
				t.Errorf("machine %d was not told, open: %v", m.id, staysOpen)
			}
		}
		if again := expect.Must(g.converge()); len(again) > 0 {
			t.Error(again)
		}
	}
}

func TestMergingReadsAndWritesLittleOfALargeVolume(t *testing.T) {
	t.Parallel()
	g, err := newGroup(2, 1, func(first *machine) error {
		err := first.Root.WriteFile("large", model.Content(1, 6<<20), 0o644)
		for i := range 3000 {
			err = cmp.Or(err, first.Root.MkdirAll(fmt.Sprint(i%20), 0o755), first.Root.Store(fmt.Sprint(i%20, "/", i), nil, 0, fsproto.Attr{}))
		}
		return err
	})
	defer g.close()
	first, second := g.machines[0], g.machines[1]
	expect.NoError(t, cmp.Or(err, first.do("write 1/1 1"), second.do("write 2/2 2; mv 3 moved")))
	large := expect.Must(second.Root.OpenFile("large", os.O_RDWR, 0))
	expect.Must(large.WriteAt([]byte("2"), 1<<20))
	expect.NoError(t, cmp.Or(large.Close(), second.Root.Sync()))
	g.deliver(all)
	var before, after blockproto.Counters
	expect.NoError(t, first.askBlocks(blockproto.OpCounters, nil, &before))
	expect.Must(first.reconcile(machines.MergeIfSure))
	if expect.NoError(t, first.askBlocks(blockproto.OpCounters, nil, &after)); after.Blocks-before.Blocks > 150 || after.Bytes-before.Bytes > 512<<10 {
		t.Errorf("%d blocks were moved, and %d bytes written", after.Blocks-before.Blocks, after.Bytes-before.Bytes)
	}
	if content := expect.Must(first.Root.ReadFile("large")); content[1<<20] != '2' || string(expect.Must(first.Root.ReadFile("2/2"))) != "2" {
		t.Error("a change is missing")
	}
}

func TestANewcomersChangesAreMergedAlthoughTheFilesThatItBuiltOnAreGone(t *testing.T) {
	t.Parallel()
	for merging := range 2 {
		g := groupWith(t, 1, "write a 0; write b 0; write c 0; write d 0")
		first, second := g.machines[0], newMachine(2)
		g.machines = append(g.machines, second)
		g.syncClient.machines = g.machines
		g.deliver(all)
		expect.NoError(t, cmp.Or(second.open(sealedproto.ModeAdopt), second.close(), second.do("write b 2; rm c; write e 2")))
		expect.NoError(t, cmp.Or(first.do("write a 1"), first.compact()))
		g.deliver(all)
		expect.Must(g.machines[merging].reconcile(machines.MergeIfSure))
		expect.Must(g.converge())
		wantListing(t, second, "a=1 b=2 d=0 e=2")
	}
}

func TestWithoutItsBaseALineIsMergedOnlyIfThatIsAllowed(t *testing.T) {
	t.Parallel()
	g := groupWith(t, 2, "write a 0; write b 0")
	first, second := g.machines[0], g.machines[1]
	expect.NoError(t, cmp.Or(first.do("write c 1"), first.compact(), first.compact()))
	before := sizesIn(second.files)
	expect.NoError(t, cmp.Or(second.do("rm a; write b 2; write d 2"), second.compact()))
	g.deliver(all)
	for name := range before {
		if strings.HasSuffix(name, ".seg") {
			_ = first.files.Remove(name) // cleaning may have been first
		}
	}
	if report := expect.Must(first.reconcile(machines.MergeIfSure)); len(report.Unmerged) != 1 || !errors.Is(report.Unmerged[0].Cause, machines.ErrNoBase) {
		t.Fatalf("%+v", report)
	}
	if report := expect.Must(first.reconcile(machines.MergeAll)); !report.LackedBase {
		t.Errorf("%+v", report)
	}
	wantListing(t, first, "a=0 b=2 b.c1=0 c=1 d=2")
}

func TestACommitThatWasWithheldFromItsMachineIsMergedOnNone(t *testing.T) {
	t.Parallel()
	g := groupWith(t, 2, "")
	first, second := g.machines[0], g.machines[1]
	withheld := &machine{id: first.id, files: first.files.Kill(), anchor: rig.NewAnchor(first.anchor.State())}
	withheld.anchor.Machine = first.id
	expect.NoError(t, cmp.Or(withheld.do("write withheld 1"), withheld.close(), first.do("write a 1"), second.do("write b 2")))
	expect.Must(g.converge())
	for name := range sizesIn(withheld.files) {
		store(first.files, name, contentOf(withheld.files, name))
	}
	g.deliver(all)
	for _, m := range g.machines {
		if _, err := m.reconcile(machines.MergeAcceptingLoss); !errors.Is(err, ipc.ErrFreshness) {
			t.Errorf("machine %d: %v", m.id, err)
		}
		wantListing(t, m, "a=1 b=2")
	}
}

func TestTheFsServerMovesToNoStateThatLacksItsChanges(t *testing.T) {
	t.Parallel()
	g := groupWith(t, 2, "")
	first, second := g.machines[0], g.machines[1]
	common := second.anchor.State()
	expect.NoError(t, cmp.Or(first.do("write a 1"), second.do("write b 2"), second.do("write b 3"), second.do("write b 4")))
	g.deliver(all)
	for _, state := range []sealedproto.State{common, second.anchor.State()} {
		if err := first.call(fsproto.OpFollow, &state, nil); !errors.Is(err, syscall.EAGAIN) {
			t.Errorf("following: %v", err)
		}
		var begun fsproto.Draft
		expect.NoError(t, first.call(fsproto.OpBeginMerge, &state, &begun))
		draft := expect.Must(ipc.Adopt(begun.Cap))
		if err := draft.Call(fsproto.OpEndMerge, &fsproto.States{common}, nil); !errors.Is(err, syscall.EAGAIN) {
			t.Errorf("merging: %v", err)
		}
		draft.Close()
		wantListing(t, first, "a=1")
	}
	expect.NoError(t, first.Root.Mkdir("d", 0o755))
	part := expect.Must(first.Root.Narrow("d", ipc.All))
	defer part.Close()
	for _, op := range []ipc.Op{fsproto.OpFollow, fsproto.OpBeginMerge, fsproto.OpOpenLine} {
		if err := part.Capability().Call(op, &common, new(ipc.FD)); !errors.Is(err, ipc.ErrDenied) {
			t.Errorf("call %d through a part of the volume: %v", op, err)
		}
	}
}

func TestAMachineCanBeAwayForAnyNumberOfAnothersCommands(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	g := groupWith(t, 3, "write a 0")
	first := g.machines[0]
	expect.NoError(t, g.machines[2].do("write c 3"))
	for n := range 200 {
		expect.NoError(t, cmp.Or(first.do(fmt.Sprint("write a ", n)), first.close()))
	}
	expect.Must(g.converge())
	wantListing(t, g.machines[1], "a=199 c=3")
}

// conflict has the second machine merge, and the first follow.
func (g *group) conflict(t *testing.T, first, second string) {
	expect.NoError(t, cmp.Or(g.machines[0].do(first), g.machines[1].do(second)))
	g.deliver(all)
	expect.Must(g.machines[1].reconcile(machines.MergeIfSure))
	expect.Must(g.converge())
}

func TestOpenFilesStayApartThroughRepeatedConflicts(t *testing.T) {
	t.Parallel()
	g := groupWith(t, 2, "write a 0")
	first, open := g.machines[0], map[string]*client.File{}
	expect.NoError(t, first.do(""))
	for round, alsoOnSecond := range []string{"", "; chmod a.conflict-00000001 600", ""} {
		ours := fmt.Sprint(2*round + 1)
		open[ours] = expect.Must(expect.Must(first.Root.Narrow(".", client.ReadWrite)).OpenFile("a", os.O_RDWR, 0))
		g.conflict(t, "write a "+ours, fmt.Sprint("write a ", 2*round+2, alsoOnSecond))
	}
	wantListing(t, first, "a=6 a.c1=1,600 a.c1-2=3 a.c1-3=5")
	for want, file := range open {
		if got := expect.Must(readAll(file)); got != want {
			t.Errorf("the file that had %s has %s", want, got)
		}
	}
	times := map[fsproto.Time]bool{}
	for _, entry := range expect.Must(first.Root.ReadDir(".")) {
		times[client.AttrOf(expect.Must(entry.Info())).Created] = true
	}
	if len(times) != 4 {
		t.Errorf("the times of creation are %v", times)
	}
}

func TestAMergeStandsAlthoughTheAnchorFailsToFollowAtOnce(t *testing.T) {
	t.Parallel()
	g := groupWith(t, 2, "write a 0")
	first, second := g.machines[0], g.machines[1]
	expect.NoError(t, cmp.Or(first.do("write b 1"), first.close(), first.do(""), second.do("write c 2")))
	g.deliver(all)
	first.anchor.IsStuck.Store(true)
	expect.Must(first.reconcile(machines.MergeIfSure))
	if first.Root.SyncAnchored() == nil {
		t.Error("the merge passes for anchored")
	}
	first.anchor.IsStuck.Store(false)
	expect.NoError(t, first.do("write d 1"))
	expect.Must(g.converge())
	wantListing(t, second, "a=0 b=1 c=2 d=1")
}

func TestAMergeThatItsMachineHasGoneOnWithoutIsNoFork(t *testing.T) {
	t.Parallel()
	g := groupWith(t, 2, "write a 0")
	first, second := g.machines[0], g.machines[1]
	expect.NoError(t, cmp.Or(first.do("write b 1"), first.close(), second.do("write c 2")))
	g.deliver(all)
	unconfirmed, anchored := first.files.Kill(), first.anchor.State()
	expect.Must(first.reconcile(machines.MergeIfSure))
	expect.NoError(t, first.close())
	g.deliver(all)
	first.files = unconfirmed
	first.anchor.Set(anchored)
	expect.NoError(t, first.do("write d 1"))
	expect.Must(g.converge())
	wantListing(t, second, "a=0 b=1 c=2 d=1")
}
