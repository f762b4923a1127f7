package segments

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// A syncClient keeps two folders alike. It delivers files late, in part, in any order, and after their deletion.
type syncClient struct {
	folders [2]*folder
	random  *rand.Rand
	seen    map[string][]byte // the longest content of each file
	had     [2]map[string]bool
}

func newSyncClient(a *folder, seed uint64) *syncClient {
	y := &syncClient{[2]*folder{a, a.clone()}, rand.New(rand.NewPCG(seed, 3)), map[string][]byte{}, [2]map[string]bool{{}, {}}}
	y.deliver(0)
	return y
}

// deliver carries out each change with a chance, in percent.
func (y *syncClient) deliver(chance int) {
	for side, f := range y.folders {
		for name, content := range f.files {
			if y.had[side][name] = true; len(content) >= len(y.seen[name]) {
				y.seen[name] = slices.Clip(content)
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(y.seen)) {
		isDeleted := slices.ContainsFunc([]int{0, 1}, func(side int) bool {
			_, has := y.folders[side].files[name]
			return y.had[side][name] && !has
		})
		for side, f := range y.folders {
			content, has := f.files[name]
			switch {
			case y.random.IntN(100) >= chance:
			case isDeleted && chance < 100 && y.random.IntN(20) == 0:
				f.files[name], y.had[side][name] = y.seen[name], true
			case isDeleted:
				delete(f.files, name)
				y.had[side][name] = true
			case !has || len(content) < len(y.seen[name]):
				part := y.seen[name]
				if chance < 100 && y.random.IntN(3) == 0 {
					part = slices.Clip(part[:len(content)+y.random.IntN(len(part)-len(content)+1)])
				}
				f.files[name], y.had[side][name] = part, true
			}
		}
	}
}

// twoMachines returns clients that know of each other, and of the same state.
func twoMachines(t *testing.T, seed uint64) ([2]*client, *syncClient) {
	a := created(t, newFolder(), seed)
	a.run(t, 10)
	y := newSyncClient(a.config.Storage.(*folder), seed)
	b := a.on(y.folders[1])
	b.config.Machine = 2
	expect.NoError(t, cmp.Or(b.open(request{}), b.takeCheckpoint()))
	t.Cleanup(func() { b.Close() })
	y.deliver(100)
	a.committed = b.committed.clone()
	expect.NoError(t, a.open(request{}))
	return [2]*client{a, b}, y
}

// look opens a machine's folder for reading.
func (c *client) look(wanted Label, choice blockproto.Choice) *Store {
	return must(open(c.config, request{Key: testKey, Session: [16]byte{15: 1}, Wanted: wanted, Choice: choice}))
}

// work commits a few times, and adds each commit to all.
func (c *client) work(t *testing.T, all map[Label]image) {
	for range 1 + c.random.IntN(5) {
		if c.random.IntN(3) == 0 {
			expect.NoError(t, cmp.Or(c.write(c.randomBatch()), c.takeCheckpoint()))
		} else {
			expect.NoError(t, c.commit(c.randomBatch()))
		}
		all[c.committed.label] = c.committed.clone()
	}
	if c.checkpoint != nil && c.random.IntN(3) == 0 {
		expect.NoError(t, c.compactBy(func() error {
			err := c.takeCheckpoint()
			all[c.committed.label] = c.committed.clone()
			return err
		}))
	}
}

func TestMachinesThatTakeTurnsAlwaysHaveAWholeState(t *testing.T) {
	t.Parallel()
	arrivals := 0
	for seed := range rig.Effort[uint64](8, 300) {
		machines, y := twoMachines(t, seed)
		all := map[Label]image{machines[0].committed.label: machines[0].committed.clone()}
		anchors := [2]Label{machines[0].committed.label, machines[0].committed.label}
		for turn := range 8 {
			writer, reader := machines[turn%2], machines[1-turn%2]
			for range 3 {
				writer.work(t, all)
				anchors[turn%2] = writer.committed.label
				y.deliver(40)
				for side, c := range machines {
					s := c.look(anchors[side], blockproto.Newest)
					if err := all[s.Last].compare(s); err != nil || s.Last.Sequence < anchors[side].Sequence || len(s.Others.Lines) > 0 {
						t.Fatalf("seed %d, turn %d, machine %d with anchor %d: commit %d, %+v, %v", seed, turn, side, anchors[side].Sequence, s.Last.Sequence, s.Others, err)
					}
					if anchors[side] = s.Last; s.Others.IsArriving {
						arrivals++
					}
				}
			}
			y.deliver(100)
			reader.committed = writer.committed.clone()
			if expect.NoError(t, reader.open(request{Wanted: anchors[1-turn%2]})); reader.Others.hasCommits() {
				t.Fatalf("seed %d, turn %d: all has arrived, and there is %+v", seed, turn, reader.Others)
			}
		}
		for turn := range 3 {
			expect.NoError(t, cmp.Or(machines[turn%2].takeCheckpoint(), machines[turn%2].Compact()))
			y.deliver(100)
			machines[1-turn%2].committed = machines[turn%2].committed.clone()
			expect.NoError(t, machines[1-turn%2].open(request{}))
		}
		if bytes := storedBytes(y.folders[0]); bytes > int64(4*len(machines[0].committed.blocks)+200)*slotSize {
			t.Errorf("seed %d: %d bytes are left for %d blocks", seed, bytes, len(machines[0].committed.blocks))
		}
	}
	if arrivals == 0 {
		t.Error("nothing was ever called arriving")
	}
}

func TestMachinesThatWriteApartLeaveTwoWholeLines(t *testing.T) {
	t.Parallel()
	for seed := range rig.Effort[uint64](8, 300) {
		machines, y := twoMachines(t, seed)
		for range 5 {
			for _, c := range machines {
				c.work(t, map[Label]image{})
			}
			y.deliver(40)
			for _, c := range machines {
				expect.NoError(t, c.open(request{}))
			}
		}
		y.deliver(100)
		for side, c := range machines {
			other := machines[1-side].committed
			if expect.NoError(t, c.open(request{})); !slices.Equal(c.Others.Lines, []Label{other.label}) || c.Others.IsArriving || len(c.Others.damaged) > 0 {
				t.Fatalf("seed %d: the other line ends in %v, and there is %+v", seed, other.label, c.Others)
			}
			expect.NoError(t, other.compare(c.look(other.label, blockproto.Exact)))
		}

		// One adopts the other's line, and its own stays given up on both.
		a, b := machines[0], machines[1]
		a.committed = b.committed.clone()
		if expect.NoError(t, a.open(request{Choice: blockproto.Exact, GivesUpOthers: true})); !a.WantsCheckpoint() {
			t.Error("nothing asks for the checkpoint that gives the line up")
		}
		expect.NoError(t, a.takeCheckpoint())
		y.deliver(100)
		b.committed = a.committed.clone()
		if expect.NoError(t, cmp.Or(a.open(request{}), b.open(request{}))); a.Others.hasCommits() || b.Others.hasCommits() {
			t.Fatalf("seed %d: %+v, %+v", seed, a.Others, b.Others)
		}
	}
}

func TestASilentMachineHoldsBackRemovalsOnlyForAWhile(t *testing.T) {
	t.Parallel()
	machines, y := twoMachines(t, 1)
	a, b, now := machines[0], machines[1], time.Now()
	a.config.Now = func() time.Time { return now }
	expect.NoError(t, a.open(request{}))
	for container := range blockproto.Container(5) {
		expect.NoError(t, a.write(discardOf(container)))
	}
	now = now.Add(defaultGraceTime - time.Hour)
	expect.NoError(t, a.takeCheckpoint())
	y.deliver(100)
	expect.NoError(t, b.committed.compare(b.look(b.committed.label, blockproto.Exact)))
	now = now.Add(2 * time.Hour)
	if expect.NoError(t, a.takeCheckpoint()); len(y.folders[0].files) != 2 {
		t.Errorf("%d files are left", len(y.folders[0].files))
	}

	maps.Copy(y.folders[0].files, y.seen)
	if expect.NoError(t, cmp.Or(a.open(request{}), a.takeCheckpoint())); a.Others.hasCommits() || len(y.folders[0].files) != 2 {
		t.Errorf("%d files are left of those that were brought back, with %+v", len(y.folders[0].files), a.Others)
	}
}

func TestAMachineThatRemovesNoticesANewOneWhoseFilesItSees(t *testing.T) {
	t.Parallel()
	files := newFolder()
	a := created(t, files, 1)
	a.run(t, 10)
	b := a.on(files)
	b.config.Machine = 2
	expect.NoError(t, cmp.Or(b.open(request{}), b.commit(b.randomBatch())))
	expect.NoError(t, cmp.Or(a.write(discardOf(2)), a.takeCheckpoint(), a.Compact(), b.open(request{})))
	b.Close()
}

func TestANewMachineCopiesWhatItsChangesAreFoundBy(t *testing.T) {
	t.Parallel()
	a := created(t, newFolder(), 1)
	a.run(t, 30)
	files := a.config.Storage.(*folder).clone()
	b := a.on(files)
	b.config.Machine = 2
	expect.NoError(t, b.open(request{}))
	wantSharedBlocksToOutlastARemoval(t, b, files)
	b.Close()
}
