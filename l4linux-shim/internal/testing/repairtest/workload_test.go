package repairtest

import (
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/model"
)

// A workload draws operations, runs them on a volume and a model, and keeps them.
type workload struct {
	*model.Generator
	model *model.FS
	ops   []model.Op
}

func newWorkload(seed uint64, m *model.FS) *workload {
	w := &workload{Generator: model.NewGenerator(seed), model: m}
	w.MaxWrite = 3 * blockSize
	return w
}

func (w *workload) run(v volume, ops ...model.Op) {
	for _, op := range ops {
		w.ops = append(w.ops, op)
		expect.NoError(v.t, op.Run(w.model, v.Root))
	}
}

// next adds to the model's operations what programs do in several steps.
func (w *workload) next() (ops []model.Op) {
	files, directories := w.model.Paths()
	if len(files) == 0 {
		return []model.Op{w.Next(w.model)}
	}
	file, directory := files[w.IntN(len(files))], directories[w.IntN(len(directories))]
	fresh := func() string { return path.Join(directory, fmt.Sprintf("n%0*d", []int{1, 200}[w.IntN(2)], w.Uint32())) }
	switch w.IntN(24) {
	case 0, 1: // as mail is delivered
		return []model.Op{model.Link(file, fresh()), model.Remove(file)}
	case 2: // across the border between two nodes
		return []model.Op{model.Write(file, (126+w.Int64N(2))*blockSize, model.Content(w.Uint64(), 3*blockSize))}
	case 3:
		return []model.Op{model.SetXattr(file, "user.tag", fmt.Sprint(w.Uint32()))}
	case 4:
		for range 2 + w.IntN(6) {
			name := fresh()
			ops = append(ops, model.Create(name, fsproto.NewFile{}), model.Write(name, 0, []byte(name)))
		}
		return ops
	}
	return []model.Op{w.Next(w.model)}
}

func (w *workload) runSome(v volume, count int) {
	for range count {
		w.run(v, w.next()...)
	}
}

// A base is a volume that was closed in order, from which several seeds go on.
type base struct {
	disk *disk
	ops  []model.Op
}

// newBase gives a large one more leaves of inodes than the cache holds, under two levels of
// nodes. Only then does a repair read from the store in each of its phases.
func newBase(t *testing.T, seed uint64, isLarge bool) base {
	d, w := newDisk(t), newWorkload(seed, model.New())
	d.use(sealedproto.ModeCreate, func(v volume) {
		spare := 30
		if w.runSome(v, 20); isLarge {
			spare = 2100
		}
		for i := range spare {
			expect.NoError(t, v.Root.Make(fmt.Sprint("spare", i), fsproto.NewFile{Mode: fsproto.KindFIFO}))
		}
		w.runSome(v, 20)
		for _, i := range w.Perm(spare) { // so that the free list goes back and forth between leaves
			expect.NoError(t, v.Root.Remove(fmt.Sprint("spare", i)))
		}
	})
	return base{d, w.ops}
}

func modelAfter(ops []model.Op) *model.FS {
	m := model.New()
	for _, op := range ops {
		op.Apply(m)
	}
	return m
}

// crash works on a copy of the base until the power fails or the tasks are killed, at a random call
// to the store. It returns the states from the last Sync to the operation that was under way.
func (b base) crash(t *testing.T, seed uint64) (crashed *disk, allowed []model.State) {
	d, w := b.disk.killed(), newWorkload(seed, modelAfter(b.ops))
	d.t = t
	var after atomic.Pointer[disk]
	synced := 0
	d.use(sealedproto.ModeWrite, func(v volume) {
		w.runSome(v, 5+w.IntN(35))
		if w.IntN(4) > 0 {
			w.run(v, model.Sync())
		}
		for i, op := range w.ops {
			if op.IsSync {
				synced = i + 1
			}
		}
		calls, random := w.IntN(8), rand.New(rand.NewPCG(seed, 1))
		d.files.Locked(func() {
			d.files.Before = func(simfs.Call) error {
				if calls--; calls == -1 && random.IntN(3) == 0 {
					after.Store(d.with(d.files.Kill()))
				} else if calls == -1 {
					after.Store(d.with(d.files.PowerCut(random)))
				}
				return nil
			}
		})
		for after.Load() == nil {
			w.runSome(v, 3)
			if w.run(v, model.Sync()); after.Load() == nil {
				synced = len(w.ops)
			}
		}
	})
	m := modelAfter(slices.Concat(b.ops, w.ops[:synced]))
	allowed = append(allowed, m.State())
	for _, op := range w.ops[synced:] {
		op.Apply(m)
		allowed = append(allowed, m.State())
	}
	return after.Load(), allowed
}
