package bench

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/lab/report"
	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
	"github.com/trustedfs/trustedfs/apps/machines"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// changedFiles is how many a diff or a merge has to find.
const changedFiles = 10

func (b *bench) versions() {
	b.note("snapshot, diff, merge: volumes of small files, 1,000 to a directory. A snapshot and a checkpoint each follow one change; a diff and a merge find ten.",
		"snapshots: two volumes with the same history, one of which took a snapshot where the other made a checkpoint. They take turns.")
	if !b.wants(b.nameOf(b.Placement)) {
		return
	}
	small, large := b.sized(100, 1000), b.sized(400, 100_000)
	for _, files := range []int{small, large} {
		v := b.withFiles(files)
		b.snapshotCosts(v, files)
		b.mergeCosts(v, files)
	}
	for _, row := range []string{"snapshot.take", "diff.time", "merge.time"} {
		b.atMost(3, fmt.Sprintf("%s with %s / with %s", row, filesLabel(large), filesLabel(small)), b.cost(row, filesLabel(large)).Over(b.cost(row, filesLabel(small))))
	}
	b.manySnapshots(small, b.sized(10, 1000))
}

func filesLabel(files int) string { return fmt.Sprint(files, " files") }

func smallFileName(n int) string { return fmt.Sprint(n/1000, "/", n) }

func (b *bench) withFiles(files int) *volume {
	v := b.newVolume()
	b.fail(v.use(func(running *system.Volume) (err error) {
		for n := 0; n < files && err == nil; n++ {
			if n%1000 == 0 {
				err = running.Root.Mkdir(fmt.Sprint(n/1000), 0o755)
			}
			err = cmp.Or(err, running.Root.Store(smallFileName(n), []byte("content"), 0, fsproto.Attr{}))
		}
		return err
	}))
	return v
}

// changeFiles spreads its changes over the volume. Different rounds reach different files.
func changeFiles(root *client.Dir, files, count, round int) (err error) {
	for i := 0; i < count && err == nil; i++ {
		err = root.WriteFile(smallFileName((i*files/count+round)%files), fmt.Append(nil, "round ", round), 0o644)
	}
	return err
}

func (b *bench) timeOf(do func() error) float64 {
	began := time.Now()
	b.fail(do())
	return float64(time.Since(began))
}

func checkpoint(running *system.Volume) error {
	return running.Root.Capability().Call(fsproto.OpCheckpoint, nil, nil)
}

func (b *bench) snapshotCosts(v *volume, files int) {
	what := filesLabel(files)
	var checkpoints, snapshots, sizes, diffs []float64
	b.fail(v.use(func(running *system.Volume) error {
		for round := 0; round < b.sized(2, 30) && !b.fail(nil); round++ {
			name := fmt.Sprint(round)
			b.fail(cmp.Or(checkpoint(running), changeFiles(running.Root, files, 1, round))) // so that both follow a checkpoint
			checkpoints = append(checkpoints, b.timeOf(func() error { return checkpoint(running) }))
			before, err := counters(running)
			b.fail(cmp.Or(err, changeFiles(running.Root, files, 1, round)))
			snapshots = append(snapshots, b.timeOf(func() error { return errorOf(running.TakeSnapshot(name)) }))
			after, err := counters(running)
			sizes = append(sizes, float64(after.Bytes-before.Bytes)/1024)
			b.fail(cmp.Or(err, changeFiles(running.Root, files, changedFiles, round+1), checkpoint(running)))
			diffs = append(diffs, b.timeOf(func() error { return errorOf(running.Diff(name, "")) }))
		}
		return nil
	}))
	b.Add("snapshot.checkpoint", what, report.Nanoseconds, checkpoints...)
	b.Add("snapshot.take", what, report.Nanoseconds, snapshots...)
	b.Add("snapshot.bytes", what, kibibytes, sizes...)
	b.Add("diff.time", what, report.Nanoseconds, diffs...)
	b.atMost(1.25, "a snapshot / a checkpoint: "+what, b.cost("snapshot.take", what).Over(b.cost("snapshot.checkpoint", what)))
	b.atMost(256, "KiB that a snapshot writes: "+what, b.cost("snapshot.bytes", what))
}

func errorOf[T any](_ T, err error) error { return err }

// mergeCosts has a second machine with a folder of its own.
func (b *bench) mergeCosts(v *volume, files int) {
	other := *v
	other.home = b.newDirectory("machine")
	other.options.Store, other.options.State, other.options.Mode = filepath.Join(other.home, "store"), filepath.Join(other.home, "trustedfs"), sealedproto.ModeAdopt
	b.fail(cmp.Or(os.Mkdir(other.options.Store, 0o700), os.Mkdir(other.options.State, 0o700)))
	b.deliver(v, &other)
	b.fail(other.use(func(*system.Volume) error { return nil }))
	b.deliver(&other, v)
	other.options.Mode = sealedproto.ModeWrite
	var merges []float64
	for round := 0; round < b.sized(1, 10) && !b.fail(nil); round++ {
		b.fail(other.use(func(running *system.Volume) error { return changeFiles(running.Root, files, changedFiles, 40+2*round) }))
		b.fail(v.use(func(running *system.Volume) error {
			b.fail(cmp.Or(changeFiles(running.Root, files, changedFiles, 41+2*round), checkpoint(running)))
			b.deliver(&other, v)
			merges = append(merges, b.timeOf(func() error {
				merged, err := running.Reconcile(system.Reconciling{Policy: machines.MergeIfSure})
				if err == nil && len(merged.Merged) != 1 {
					err = fmt.Errorf("nothing was merged: %+v", merged.Unmerged)
				}
				return err
			}))
			return nil
		}))
		b.deliver(v, &other)
	}
	b.Add("merge.time", filesLabel(files), report.Nanoseconds, merges...)
}

// deliver links the files that one store lacks of another. They do not change once their writer has ended.
func (b *bench) deliver(from, to *volume) {
	has := b.sizesIn(to)
	for name := range b.sizesIn(from) {
		if _, isThere := has[name]; !isThere && name[0] != '.' {
			b.fail(os.Link(filepath.Join(from.options.Store, name), filepath.Join(to.options.Store, name)))
		}
	}
}

func (b *bench) manySnapshots(files, count int) {
	volumes := []*volume{b.withFiles(files), b.withFiles(files)}
	for i, v := range volumes {
		v.label = fmt.Sprint(i * count)
		b.fail(v.use(func(running *system.Volume) (err error) {
			for round := 0; round < count && err == nil; round++ {
				if err = changeFiles(running.Root, files, 3, round); i == 0 {
					err = cmp.Or(err, checkpoint(running))
				} else {
					err = cmp.Or(err, errorOf(running.TakeSnapshot(fmt.Sprint(round))))
				}
			}
			return err
		}))
	}
	pages := b.sized(1, 128) * pagesPerMiB
	for round := range b.sized(1, 10) {
		for _, v := range volumes {
			add := func(row string, time float64) { b.Add("snapshots."+row, v.label, report.Nanoseconds, time) }
			for i := range b.sized(1, 5) {
				add("command", b.timeOf(func() error {
					return v.use(func(running *system.Volume) error { return changeFiles(running.Root, files, 1, round+i) })
				}))
			}
			b.fail(v.use(func(running *system.Volume) error {
				for i := range b.sized(2, 20) {
					add("sync", b.timeOf(func() error { return cmp.Or(changeFiles(running.Root, files, 1, i), running.Root.Sync()) }))
					add("checkpoint", b.timeOf(func() error { return cmp.Or(changeFiles(running.Root, files, 1, i), checkpoint(running)) }))
				}
				return nil
			}))
			for _, job := range []workload.Job{{Name: workload.WriteFile, Size: pages}, {Name: workload.ReadFile, Size: pages}, {Name: workload.RemoveFile}} {
				add(fmt.Sprint(job.Name), b.timeOf(func() error { return errorOf(v.run(job)) }))
			}
		}
	}
	for _, row := range []string{"command", "sync", "checkpoint", fmt.Sprint(workload.WriteFile), fmt.Sprint(workload.ReadFile), fmt.Sprint(workload.RemoveFile)} {
		b.atMost(1.1, fmt.Sprintf("%s with %d snapshots / with none", row, count), b.cost("snapshots."+row, volumes[1].label).Over(b.cost("snapshots."+row, volumes[0].label)))
	}
}
