package volumetest

import (
	"fmt"
	"strings"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/model"
)

// reopen closes the volume, which makes a checkpoint and cleans up, and opens it again.
var reopen = model.Op{Name: "reopen", IsSync: true}

// compaction is [compact] as a step.
var compaction = model.Op{Name: "compact"}

// A workload is operations, and the model's state before each and after the last.
type workload struct {
	name   string
	ops    []model.Op
	states []model.State
}

func newWorkload(name string, next func(*model.FS, int) model.Op, length int) *workload {
	m := model.New()
	w := &workload{name: name, states: []model.State{m.State()}}
	for i := range length {
		op := next(m, i)
		if op.Name != reopen.Name && op.Name != compaction.Name {
			op.Apply(m)
		}
		w.ops, w.states = append(w.ops, op), append(w.states, m.State())
	}
	return w
}

func scripted(name string, ops ...model.Op) *workload {
	return newWorkload(name, func(_ *model.FS, i int) model.Op { return ops[i] }, len(ops))
}

func seeded(seed uint64, length int) *workload {
	generator := model.NewGenerator(seed)
	return newWorkload(fmt.Sprint("seed ", seed), func(m *model.FS, _ int) model.Op {
		if generator.MaxWrite = 10_000; generator.IntN(12) == 0 {
			generator.MaxWrite = 200_000
		}
		switch generator.IntN(60) {
		case 0:
			return reopen
		case 6:
			return compaction
		case 1, 2, 3, 4, 5:
			return model.Sync()
		}
		return generator.Next(m)
	}, length)
}

// underScheme has blocks change class, so that the root moves out of the inode and back in.
func underScheme(scheme fsproto.Scheme) []model.Op {
	write := func(leaf int64, class model.Class, leaves int) model.Op {
		return model.Write("a", leaf*blockSize, class.Bytes(uint64(leaf), leaves*blockSize))
	}
	return []model.Op{
		model.Create("a", fsproto.NewFile{Scheme: scheme}), write(0, model.Text, 34), write(2, model.Random, 4), reopen,
		write(1, model.Executable, 6), model.Sync(), model.Truncate("a", 5000), write(130, model.Text, 1), model.Patch("a", 20_000, 0, 3), reopen,
	}
}

// shortWorkloads have small commits, which are synced with their blocks, and large ones, which follow theirs.
func shortWorkloads() []*workload {
	const small, large = 5000, 140_000
	sync, content := model.Sync(), model.Content
	create := func(name string) model.Op { return model.Create(name, fsproto.NewFile{Plaintext: name == "plain"}) }
	splitting := []model.Op{model.Mkdir("d")}
	for i := range 60 {
		if splitting = append(splitting, create(fmt.Sprintf("d/%0250d", i))); i%20 == 19 {
			splitting = append(splitting, []model.Op{sync, reopen}[i/20%2])
		}
	}
	var many, frequent []model.Op
	for i := range 40 {
		many = append(many, model.Replace(fmt.Sprint(i), content(uint64(i), 100)))
	}
	for i := range 12 {
		frequent = append(frequent, model.Write("a", int64(i)*700, content(uint64(i), 700)), sync)
	}
	return []*workload{
		scripted("mkdir", model.Mkdir("d"), sync, model.Mkdir("d/e"), reopen),
		scripted("append", create("a"), model.Write("a", 0, content(1, small)), sync, model.Write("a", small, content(2, large)), sync, reopen),
		scripted("overwrite", create("plain"), model.Write("plain", 0, content(1, large)), reopen,
			model.Write("plain", 100, content(2, small)), sync, model.Write("plain", 0, content(3, large)), sync),
		scripted("shrink and grow", model.Replace("a", content(1, large)), reopen, model.Write("a", 9000, content(4, 10)), sync,
			model.Truncate("a", 3000), model.Write("a", 8000, content(2, large)), sync, model.Truncate("a", 0), model.Write("a", 0, content(3, large)), sync),
		scripted("fill holes", create("a"), model.Write("a", 2<<30, content(1, small)), reopen, model.Write("a", 4096, content(2, large)), sync,
			model.Punch("a", 2, 3), model.Write("a", 3*4096, content(3, 10)), sync, model.Truncate("a", 1<<20), reopen),
		scripted("replace", model.Replace("a", content(1, small)), reopen, model.Replace("a", content(2, large)), sync,
			model.Replace("a", content(3, small)), reopen, model.Replace("b", content(4, large)), sync),
		scripted("patch", model.Replace("a", content(1, large)), reopen, model.Patch("a", 2*large, 0, 1, 20, 34, 68), sync, model.Patch("a", 9000, 0, 2), sync),
		scripted("names", model.Mkdir("d"), model.Replace("d/a", content(1, small)), model.Symlink(strings.Repeat("t", 200), "l"),
			model.SetXattr("d", "user.a", "b"), reopen, model.Link("d/a", "b"), model.Rename("d/a", "l"), model.Exchange("b", "d"), sync,
			model.Remove("b"), model.Replace("c", content(2, large)), sync),
		scripted("rand", underScheme(fsproto.Rand)...),
		scripted("comp", underScheme(fsproto.Comp)...),
		scripted("split", splitting...),
		scripted("many files", append(many, sync)...),
		scripted("frequent syncs", append([]model.Op{create("a")}, frequent...)...),
	}
}
