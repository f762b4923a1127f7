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

	"github.com/trustedfs/trustedfs/apps/internal/text"
	"github.com/trustedfs/trustedfs/apps/internal/workload"
	"github.com/trustedfs/trustedfs/kernel/control"
)

const scaleSamples = 10000

// scale runs the same jobs at a tenth of the size and at all of it.
func (b *bench) scale() error {
	pages, files := b.sized(160, 10<<10)*pagesPerMiB, b.sized(10_000, 1_000_000)
	for _, run := range []func() error{
		func() error { return b.largeFile(pages / 10) }, func() error { return b.largeFile(pages) },
		func() error { return b.largeDirectory(files / 10) }, func() error { return b.largeDirectory(files) },
	} {
		if err := run(); err != nil {
			return err
		}
	}
	b.Notes = append(b.Notes,
		"scale: each job starts with cold trusted caches. Jobs that write include their final Sync, which the mean counts and the median does not.",
		"scale.memory: the peak, sampled every 50 ms, of the resident memory of the supervisor, the servers and the app together; shared pages count once for each.")
	return nil
}

func (b *bench) largeFile(pages int) error {
	bytes := int64(pages) * workload.PageSize
	subject := text.Size(bytes)
	return b.withVolume(func(v *volume) {
		b.addRates("scale.write", subject, v.run(workload.Job{Name: workload.WriteFile, Size: pages}))
		b.addRates("scale.read", subject, v.run(workload.Job{Name: workload.ReadFile, Size: pages}))
		if !b.Quick {
			b.addRates("scale.map", subject, v.run(workload.Job{Name: workload.SequentialFault, Size: pages}))
		}
		b.addTimes("scale.fault", subject, v.run(workload.Job{Name: workload.RandomFault, Size: pages, Samples: b.sized(1000, scaleSamples)}))
		used, err := diskUse(v.options.Store)
		v.err = cmp.Or(v.err, err)
		b.addValues("scale.space", subject, "% extra", 100*float64(used-bytes)/float64(bytes))
		b.addValues("scale.memory", subject, "MiB", float64(v.peakMemory)/(1<<20))
	})
}

func (b *bench) largeDirectory(files int) error {
	subject := fmt.Sprint(files, " files")
	return b.withVolume(func(v *volume) {
		b.addTimes("scale.create", subject, v.run(workload.Job{Name: workload.CreateFiles, Size: files}))
		b.addTimes("scale.stat", subject, v.run(workload.Job{Name: workload.StatFiles, Size: files, Samples: b.sized(1000, scaleSamples)}))
		b.addTimes("scale.list", subject, v.run(workload.Job{Name: workload.ListFiles, Size: files}))
		b.addTimes("scale.remove", subject, v.run(workload.Job{Name: workload.RemoveFiles, Size: files}))
		b.addValues("scale.memory", subject, "MiB", float64(v.peakMemory)/(1<<20))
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
