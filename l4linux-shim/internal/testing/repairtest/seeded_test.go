package repairtest

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/trustedfs/trustedfs/apps/fsck"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

const (
	seedsPerBase = 20
	largeBases   = 25 // one in so many
)

// A tally counts the seeds that have reached each situation.
type tally map[string]int

func (c tally) note(situation string, reached bool) {
	if c[situation] += 0; reached {
		c[situation]++
	}
}

func TestARepairLosesOnlyWhatTheDamageCovers(t *testing.T) {
	seeds, reached, ran := rig.Efforts[uint64](40, 100, 20_000), tally{}, uint64(0)
	if testing.Short() {
		seeds = seedsPerBase
	}
	bases := map[uint64]base{}
	for seed := range seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			group := seed / seedsPerBase
			if _, made := bases[group]; !made {
				bases = map[uint64]base{group: newBase(t, 1<<32+group, group%largeBases == 1)}
			}
			ran++
			damageAndRepair(t, bases[group], seed, reached)
		})
	}
	for _, situation := range slices.Sorted(maps.Keys(reached)) {
		if t.Logf("%5d seeds: %s", reached[situation], situation); reached[situation] == 0 && ran >= 500 {
			t.Error("no seed has reached that")
		}
	}
}

func damageAndRepair(t *testing.T, b base, seed uint64, reached tally) {
	random := rand.New(rand.NewPCG(seed, 2))
	d, allowed := b.crash(t, seed)
	o, needed := newOracle(d, allowed)
	for range 1 + random.IntN(3) {
		chosen := o.choose(random, needed)
		file, leaves := o.cover(chosen)
		o.covered[file] = append(o.covered[file], leaves)
		d.damage(chosen)
	}
	t.Logf("damaged, by file: %v", o.covered)

	var foreseen fsck.Loss
	d.use(sealedproto.ModeStale, func(v volume) { foreseen, d.rehearsed = v.loss(), v.replay() })
	reached.note("the replay meets damage", foreseen.Records > 0)
	reached.note("the top directory is damaged", foreseen.TopDirectory)
	reached.note("inodes are lost", foreseen.UnknownSizes > 0)
	reached.note("content is lost", foreseen.Bytes > 0)
	reached.note("extended attributes are lost", foreseen.Xattrs > 0)

	var m *model.FS
	judge := func(v volume) {
		repaired := v.inventory()
		if faults := append(o.judge(repaired), o.judgeForecast(foreseen, repaired)...); len(faults) > 0 {
			t.Fatal(strings.Join(faults[:min(len(faults), 8)], "\n"))
		}
		var err error
		m, err = model.Load(v.Root)
		expect.NoError(t, err)
	}
	var interrupted []*disk
	isInterrupted := random.IntN(4) == 0
	d.use(sealedproto.ModeRepair, func(v volume) {
		if d.rehearsed = (fsproto.Replay{}); seed%2 == 0 { // or else the repair's first reads are slow ones
			v.limitDamage()
		}
		reads, next := 0, random.IntN(4)
		_, interrupted = d.repairSlowly(v, func() bool {
			if reads++; reads <= next {
				return false
			}
			next += 1 + random.IntN(min(4+reads, 200))
			return true
		})
		if isInterrupted = isInterrupted && len(interrupted) > 0; !isInterrupted {
			judge(v)
		}
	})
	reached.note("a checkpoint falls inside the repair", len(interrupted) > 0)
	if reached.note("the repair is interrupted", isInterrupted); isInterrupted {
		d = interrupted[random.IntN(len(interrupted))]
		d.use(sealedproto.ModeRepair, func(v volume) {
			v.repairNames()
			judge(v)
		})
	}
	goOn(d, newWorkload(seed+1<<33, m))
}

// goOn takes inodes from both free lists. One that was used twice would show as a second name of a file.
func goOn(d *disk, w *workload) {
	for opening := range 2 {
		d.use(sealedproto.ModeWrite, func(v volume) {
			v.wantSoundStructure()
			w.runSome(v, 4)
			for i := range 3 {
				name := fmt.Sprint("later ", opening, i)
				w.run(v, model.Create(name, fsproto.NewFile{}), model.Write(name, 0, []byte(name)))
			}
			if opening == 1 {
				got, err := model.Read(v.Root)
				expect.NoError(d.t, err)
				expect.NoError(d.t, got.Diff(w.model.State()))
			}
		})
	}
}

// newOracle reads a crashed disk that is not yet damaged. It also returns the blocks that this needs.
func newOracle(d *disk, allowed []model.State) (*oracle, []block) {
	o := &oracle{covered: map[fsproto.FileNumber][]span{}}
	var mu sync.Mutex
	needed := map[block]bool{}
	d.setHooks(hooks{beforeRead: func(b block) {
		mu.Lock()
		defer mu.Unlock()
		needed[b] = true
	}})
	d.use(sealedproto.ModeRead, func(v volume) {
		got, err := model.Read(v.Root)
		if expect.NoError(d.t, err); !slices.ContainsFunc(allowed, func(want model.State) bool { return slices.Equal(got, want) }) {
			d.t.Fatalf("the crash has left none of the model's states; against the oldest: %v", got.Diff(allowed[0]))
		}
		v.wantSoundStructure()
		o.whole = v.inventory()
	})
	d.setHooks(hooks{})
	d.hidesJournal = true
	d.use(sealedproto.ModeStale, func(v volume) { o.checkpointed, o.topEntries = v.inodes(), v.entries(top) })
	d.hidesJournal = false
	return o, slices.SortedFunc(maps.Keys(needed), func(a, b block) int {
		return cmp.Or(cmp.Compare(a.container, b.container), cmp.Compare(a.position, b.position))
	})
}

// choose gives each kind of block the same chance, however few there are of it.
func (o *oracle) choose(random *rand.Rand, needed []block) block {
	kinds := map[string][]block{}
	for _, b := range needed {
		file, leaves := o.cover(b)
		kind := "other"
		switch it := o.whole[file]; {
		case file == 0 && leaves.end-leaves.first > 1 && random.IntN(3) > 0: // which leaves little to judge
			continue
		case file == 0:
			kind = "inodes"
		case it == nil:
		case it.Mode.Kind() == fsproto.KindDirectory:
			kind = "directory"
		case leaves.end-leaves.first > 1:
			kind = "node"
		default:
			kind = "leaf"
		}
		kinds[kind] = append(kinds[kind], b)
	}
	blocks := kinds[slices.Sorted(maps.Keys(kinds))[random.IntN(len(kinds))]]
	return blocks[random.IntN(len(blocks))]
}

// judgeForecast holds what was said beforehand against what the repair has done.
func (o *oracle) judgeForecast(foreseen fsck.Loss, repaired inventory) (faults []string) {
	var inodes, damaged, bytes, rescued uint64
	losesTop := o.coversInode(top)
	for number, want := range o.whole {
		switch got := repaired[number]; {
		case want.Mode.Kind() == fsproto.KindDirectory:
		case o.coversInode(number):
			inodes++
		case got == nil:
			damaged, bytes = damaged+1, bytes+want.Size
		case got.givenUpBytes > 0:
			damaged, bytes = damaged+1, bytes+got.givenUpBytes
		}
		if got := repaired[number]; got != nil && !slices.Contains(want.names, got.names[0]) {
			rescued++
		}
	}
	// A later name may be missing although no damage is left: its bucket held nothing, and the directory was then emptied.
	for _, entry := range o.topEntries {
		n, want, got := name{top, entry.Name, entry.Position}, o.whole[entry.File], repaired[entry.File]
		losesTop = losesTop || want != nil && got != nil && slices.Contains(want.names, n) && !slices.Contains(got.names, n)
	}
	if foreseen.Nameless < rescued {
		faults = append(faults, fmt.Sprintf("%d files are in lost+found, after the forecast %+v", rescued, foreseen))
	}
	if foreseen.UnknownSizes < inodes || foreseen.Files+foreseen.PartialFiles != foreseen.UnknownSizes+damaged || foreseen.Bytes != bytes || losesTop && !foreseen.TopDirectory {
		faults = append(faults, fmt.Sprintf("%d inodes and %d bytes of %d files are lost (the top: %v), after the forecast %+v", inodes, bytes, damaged, losesTop, foreseen))
	}
	return faults
}
