package bench

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/report"
	"github.com/trustedfs/trustedfs/apps/internal/text"
	"github.com/trustedfs/trustedfs/apps/internal/workload"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/kernel/control"
)

const scaleSamples = 10000

// scale runs the same jobs at a tenth of the size and at all of it.
func (b *bench) scale() {
	b.note("scale: each job starts with cold trusted caches. Jobs that write are timed until the volume is saved and the store has cleaned up, which the mean counts and the median does not.",
		"scale.stat-cold: the first twentieth of scale.stat, before the cache holds much of either directory.",
		"scale.memory: the peak, sampled every 50 ms, of the resident memory of the supervisor, the servers and the app together; shared pages count once for each.")
	pages, files := b.sized(160, 10<<10)*pagesPerMiB, b.sized(10_000, 1_000_000)
	b.compareSizes(b.largeFile(pages/10), b.largeFile(pages), "write", "read", "map", "fault")
	b.compareSizes(b.largeDirectory(files/10), b.largeDirectory(files), "create", "stat", "stat-cold", "list", "remove")
}

func (b *bench) compareSizes(small, large string, jobs ...string) {
	for _, job := range jobs {
		if tenth, all := b.Find("scale."+job, small), b.Find("scale."+job, large); tenth != nil && all != nil && !b.Quick {
			ratio := all.Mean / tenth.Mean
			if all.Unit == report.Rate {
				ratio = 1 / ratio
			}
			b.atMost(1.5, fmt.Sprintf("%s: cost at %s / at %s", job, large, small), ratio)
		}
	}
}

// atScale has jobs run on a volume of its own, and returns the subject.
func (b *bench) atScale(subject string, jobs func(*volume)) string {
	if !b.wants(subject) {
		return subject
	}
	v := b.newVolume()
	v.label, v.watchesMemory = subject, true
	jobs(v)
	b.Add("scale.memory", subject, "MiB", float64(v.peakMemory)/(1<<20))
	b.fail(cmp.Or(os.RemoveAll(v.home), workload.Directory(b.directory).Sync()))
	return subject
}

// untilSaved adds the time for saving the volume to the last sample, which is for a number of operations.
func (b *bench) untilSaved(v *volume, job workload.Job, operations int) workload.Samples {
	samples := b.run(v, job).Samples
	if len(samples) > 0 {
		samples[len(samples)-1] += float64(v.saving) / float64(operations)
	}
	return samples
}

func (b *bench) largeFile(pages int) string {
	bytes := int64(pages) * workload.PageSize
	host := b.newHostDirectory(native)
	host.label = "native, " + text.Size(bytes)
	b.rate("scale.write", host, workload.Job{Name: workload.WriteFile, Size: pages})
	b.fail(cmp.Or(os.RemoveAll(host.path), workload.Directory(b.directory).Sync()))
	return b.atScale(text.Size(bytes), func(v *volume) {
		b.AddRates("scale.write", v.name(), workload.Stride, b.untilSaved(v, workload.Job{Name: workload.WriteFile, Size: pages}, 1)...)
		b.rate("scale.read", v, workload.Job{Name: workload.ReadFile, Size: pages})
		if b.Placement != system.Linked {
			b.rate("scale.map", v, workload.Job{Name: workload.SequentialFault, Size: pages})
			b.time("scale.fault", v, workload.Job{Name: workload.RandomFault, Size: pages, Samples: b.sized(1000, scaleSamples)})
		}
		used, err := diskUse(v.options.Store)
		b.fail(err)
		b.Add("scale.space", v.name(), "% extra", 100*float64(used-bytes)/float64(bytes))
	})
}

func (b *bench) largeDirectory(files int) string {
	return b.atScale(fmt.Sprint(files, " files"), func(v *volume) {
		b.Add("scale.create", v.name(), report.Nanoseconds, b.untilSaved(v, workload.Job{Name: workload.CreateFiles, Size: files}, workload.Batch)...)
		stats := b.run(v, workload.Job{Name: workload.StatFiles, Size: files, Samples: b.sized(1000, scaleSamples)}).Samples
		b.Add("scale.stat", v.name(), report.Nanoseconds, stats...)
		b.Add("scale.stat-cold", v.name(), report.Nanoseconds, stats[:len(stats)/20]...)
		b.time("scale.list", v, workload.Job{Name: workload.ListFiles, Size: files})
		b.Add("scale.remove", v.name(), report.Nanoseconds, b.untilSaved(v, workload.Job{Name: workload.RemoveFiles, Size: files}, workload.Batch)...)
	})
}

func diskUse(directory string) (bytes int64, err error) {
	err = filepath.Walk(directory, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			bytes += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return err
	})
	return bytes, err
}

// watchMemory samples a system until the function that it returns is asked for the peak.
func watchMemory(running *control.System) (peak func() int64) {
	pids := []int{running.PID()}
	tasks, _ := running.Tasks() // if the supervisor is gone, so is the job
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
