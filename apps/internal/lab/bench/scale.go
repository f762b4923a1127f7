package bench

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/lab/report"
	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/kernel/boot"
)

const (
	scaleSamples = 10000
	scaleRepeats = 5 // of the jobs that are short
)

// scale runs the same jobs at a tenth of the size and at all of it.
func (b *bench) scale() {
	b.note("scale: each job starts with cold trusted caches. Jobs that write are timed until the volume is saved and the store has cleaned up, which the mean counts and the median does not.",
		"scale.stat-cold: the first twentieth of scale.stat, before the cache holds much of either directory.",
		"scale.memory: the peak, sampled every 50 ms, of the resident memory of the supervisor, the servers and the app together; shared pages count once for each.")
	pages, files := b.sized(160, 10<<10)*pagesPerMiB, b.sized(10_000, 1_000_000)
	b.largeFiles(pages)
	b.largeDirectories(files)
}

func (b *bench) compareSizes(small, large string, jobs ...string) {
	for _, job := range jobs {
		if tenth, all := b.Find("scale."+job, small), b.Find("scale."+job, large); tenth != nil && all != nil && !b.Quick {
			ratio := all.MeanCost().Over(tenth.MeanCost())
			b.atMost(1.5, fmt.Sprintf("%s: cost at %s / at %s", job, large, small), ratio)
		}
	}
}

// A sizedVolume holds so many pages or files.
type sizedVolume struct {
	*volume
	size int
}

// atBothSizes makes two volumes, on which steps are to take turns, and compares the rows of the named jobs.
func (b *bench) atBothSizes(size int, label func(size int) string, steps []func(sizedVolume), jobs ...string) {
	both := []sizedVolume{{b.newVolume(), size / 10}, {b.newVolume(), size}}
	for _, v := range both {
		v.label, v.watchesMemory = label(v.size), true
	}
	wanted := slices.DeleteFunc(slices.Clone(both), func(v sizedVolume) bool { return !b.wants(v.label) })
	for i, step := range steps {
		for _, v := range wanted {
			if step(v); i == 0 { // which has filled it
				b.compareOpening(v.volume)
			}
		}
	}
	for _, v := range wanted {
		b.Add("scale.memory", v.label, "MiB", float64(v.peakMemory)/(1<<20))
		b.countAtMost(128, "MiB of memory beyond the cache: at "+v.label, (float64(v.peakMemory)-float64(cmp.Or(v.options.Cache, system.DefaultCache)))/(1<<20))
	}
	b.fail(cmp.Or(os.RemoveAll(both[0].home), os.RemoveAll(both[1].home), workload.Directory(b.directory).Sync()))
	b.compareSizes(both[0].label, both[1].label, jobs...)
}

// compareOpening times a command that reads nothing but the top directory, in turns with the same on an empty volume.
func (b *bench) compareOpening(full *volume) {
	empty, emptyLabel := b.newVolume(), "empty, beside "+full.label
	for range b.repeats(1, 15) {
		for label, v := range map[string]*volume{full.label: full, emptyLabel: empty} {
			took, err := elapsed(func() error { return runCommand(v.command("ls", v.options.Store)) })
			if !b.fail(err) {
				b.Add("scale.open", label, report.Nanoseconds, float64(took))
			}
		}
	}
	b.atMost(2, "opening: at "+full.label+" / empty", b.cost("scale.open", full.label).Over(b.cost("scale.open", emptyLabel)))
}

// untilSaved adds the time for saving the volume to the last sample, which is for a number of operations.
func (b *bench) untilSaved(v *volume, job workload.Job, operations int) workload.Samples {
	samples := b.run(v, job).Samples
	if len(samples) > 0 {
		samples[len(samples)-1] += float64(v.saving) / float64(operations)
	}
	return samples
}

func (b *bench) largeFiles(pages int) {
	label := func(pages int) string { return text.Size(int64(pages) * workload.PageSize) }
	for _, size := range []int{pages / 10, pages} {
		host := b.newHostDirectory(native)
		host.label = "native, " + label(size)
		b.rate("scale.write", host, workload.Job{Name: workload.WriteFile, Size: size})
		b.fail(cmp.Or(os.RemoveAll(host.path), workload.Directory(b.directory).Sync()))
	}
	write := func(v sizedVolume) {
		b.AddRates("scale.write", v.label, workload.Stride, b.untilSaved(v.volume, workload.Job{Name: workload.WriteFile, Size: v.size}, 1)...)
		used, err := diskUse(v.options.Store)
		b.fail(err)
		b.Add("scale.space", v.label, "% extra", 100*(float64(used)/float64(v.size*workload.PageSize)-1))
	}
	read := func(v sizedVolume) { b.rate("scale.read", v, workload.Job{Name: workload.ReadFile, Size: v.size}) }
	touch := func(v sizedVolume) {
		b.rate("scale.map", v, workload.Job{Name: workload.SequentialFault, Size: v.size})
	}
	fault := func(v sizedVolume) {
		b.time("scale.fault", v, workload.Job{Name: workload.RandomFault, Size: v.size, Samples: b.sized(1000, scaleSamples)})
	}
	steps := []func(sizedVolume){write, read}
	if b.traits.CanMap {
		steps = append(append(steps, touch), slices.Repeat([]func(sizedVolume){fault}, b.sized(1, scaleRepeats))...)
	}
	b.atBothSizes(pages, label, steps, "write", "read", "map", "fault")
}

func (b *bench) largeDirectories(files int) {
	saved := func(row string, job workload.Name) func(sizedVolume) {
		return func(v sizedVolume) {
			b.Add(row, v.label, report.Nanoseconds, b.untilSaved(v.volume, workload.Job{Name: job, Size: v.size}, workload.Batch)...)
		}
	}
	stat := func(v sizedVolume) {
		stats := b.run(v, workload.Job{Name: workload.StatFiles, Size: v.size, Samples: b.sized(1000, scaleSamples)}).Samples
		b.Add("scale.stat", v.label, report.Nanoseconds, stats...)
		b.Add("scale.stat-cold", v.label, report.Nanoseconds, stats[:len(stats)/20]...)
	}
	list := func(v sizedVolume) { b.time("scale.list", v, workload.Job{Name: workload.ListFiles, Size: v.size}) }
	steps := append([]func(sizedVolume){saved("scale.create", workload.CreateFiles)}, slices.Repeat([]func(sizedVolume){stat}, b.sized(1, scaleRepeats))...)
	steps = append(steps, list, saved("scale.remove", workload.RemoveFiles))
	b.atBothSizes(files, func(files int) string { return fmt.Sprint(files, " files") }, steps, "create", "stat", "stat-cold", "list", "remove")
}

func diskUse(directory string) (bytes int64, err error) {
	err = filepath.Walk(directory, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			bytes += info.Sys().(*syscall.Stat_t).Blocks * 512
		} else if errors.Is(err, fs.ErrNotExist) { // cleaning has just removed it
			return nil
		}
		return err
	})
	return bytes, err
}

// watchMemory samples a system until the function that it returns is asked for the peak.
func (b *bench) watchMemory(running *boot.System) (peak func() int64) {
	pids := []int{running.PID()}
	tasks, err := running.Tasks()
	if !b.fail(err) && residentBytes(running.PID()) == 0 {
		b.fail(errors.New("the memory of tasks cannot be read from /proc"))
	}
	for _, task := range tasks {
		pids = append(pids, task.PID)
	}
	result := make(chan int64)
	go func() {
		for highest := int64(0); ; {
			var sum int64
			for _, pid := range pids {
				sum += residentBytes(pid)
			}
			highest = max(highest, sum)
			select {
			case <-time.After(50 * time.Millisecond):
			case result <- highest:
				return
			}
		}
	}()
	return func() int64 { return <-result }
}

func residentBytes(pid int) int64 {
	statm, _ := os.ReadFile(fmt.Sprintf("/proc/%d/statm", pid)) // empty once the task is gone
	_, rest, _ := strings.Cut(string(statm), " ")
	resident, _, _ := strings.Cut(rest, " ")
	pages, _ := strconv.ParseInt(resident, 10, 64)
	return pages * int64(os.Getpagesize())
}
