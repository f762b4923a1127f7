package bench

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/internal"
	"github.com/trustedfs/trustedfs/apps/internal/transfer"
	"github.com/trustedfs/trustedfs/apps/internal/workload"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

func (b *bench) recovery() error {
	b.Notes = append(b.Notes,
		"sync: a 4 KiB overwrite and its Sync. 'checkpoints' is the same code with a checkpoint at every commit; native uses fdatasync. Calls and bytes are the block server's own count.",
		"journal.bytes: all that went into the store's journal while a source tree was stored and synced, as a share of the tree's data.",
		"replay: after the fs server was killed with that many files created and synced since the last checkpoint; the host's page cache is warm.")
	for _, part := range []func() error{b.syncs, b.journalShare, b.replays} {
		if err := part(); err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) syncs() error {
	job := workload.Job{Name: workload.SyncOverwrite, Size: 16 * pagesPerMiB, Samples: b.sized(200, 500)}
	schemes := []struct {
		name                string
		flags               []string
		times, calls, bytes workload.Samples
	}{{name: "split"}, {name: "checkpoints", flags: []string{"--no-journal"}}}
	var native workload.Samples
	err := b.withVolume(func(v *volume) {
		v.run(workload.Job{Name: workload.WriteFile, Size: job.Size})
		for range b.sized(1, 10) {
			for i := range schemes {
				s := &schemes[i]
				v.options.FSFlags = s.flags
				s.times = append(s.times, v.run(job)...)
				s.calls = append(s.calls, float64(v.written.Syncs)/float64(job.Samples+workload.WarmUp))
				s.bytes = append(s.bytes, float64(v.written.Bytes)/float64(job.Samples+workload.WarmUp))
			}
			if v.err == nil {
				v.err = timeNativeSyncs(job, &native, v.options.State)
			}
		}
	})
	b.addTimes("sync.overwrite", "native", native)
	for _, s := range schemes {
		b.addTimes("sync.overwrite", s.name, s.times)
		b.addValues("sync.calls", s.name, "a Sync", s.calls...)
		b.addValues("sync.bytes", s.name, "B a Sync", s.bytes...)
	}
	return err
}

type dataSyncer struct{ *os.File }

func (f dataSyncer) Sync() error { return syscall.Fdatasync(int(f.Fd())) }

func timeNativeSyncs(job workload.Job, samples *workload.Samples, directory string) error {
	file, err := os.Create(filepath.Join(directory, "native"))
	if err != nil {
		return err
	}
	defer file.Close()
	// Page by page: a page cache of large folios would write back more than was changed.
	for page, i := make([]byte, workload.PageSize), 0; i < job.Size && err == nil; i++ {
		_, err = file.Write(page)
	}
	if err := cmp.Or(err, file.Sync()); err != nil {
		return err
	}
	return job.TimeSyncs(dataSyncer{file}, samples)
}

// use runs do on a booted volume, from outside a sandbox.
func (v *volume) use(do func(*system.Volume) error) {
	if v.err != nil {
		return
	}
	running, err := system.Open(v.options)
	if v.err = err; err == nil {
		v.err = cmp.Or(do(running), running.Close())
	}
}

func (b *bench) journalShare() error {
	return b.withVolume(func(v *volume) {
		v.use(func(running *system.Volume) error {
			tree, err := internal.SourceTree(b.ctx, v.options.State)
			if err != nil {
				return err
			}
			if part := filepath.Join(tree, "runtime"); b.Quick && syscall.Access(part, 0) == nil {
				tree = part
			}
			var skipped error
			observer := transfer.Observer{Progress: func(int64) {}, Skipped: func(err error) { skipped = err }}
			totals, err := transfer.Put(running.Root, tree, "/tree", transfer.PutOptions{Observer: observer})
			if err := cmp.Or(err, skipped, running.Root.Sync()); err != nil {
				return err
			}
			counted, err := counters(running)
			b.addValues("journal.bytes", fmt.Sprint(totals.Files, " files"), "% of data", 100*float64(counted.JournalBytes)/float64(totals.Bytes))
			return err
		})
	})
}

func (b *bench) replays() error {
	for _, factor := range []int{1, 4, 16} {
		files := factor * b.sized(250, 2000)
		var times, rates workload.Samples
		if err := b.withVolume(func(v *volume) {
			v.err = v.crashAfterCreating(files)
			v.options.Mode = sealedproto.ModeRead // which leaves the journal for the next repeat
			for range b.sized(1, 5) {
				v.use(func(running *system.Volume) error {
					info, err := running.Info()
					if err == nil && info.Files != uint64(files)+1 {
						err = fmt.Errorf("%d of %d files were recovered", info.Files-1, files)
					}
					times = append(times, float64(info.ReplayTime))
					rates = append(rates, float64(info.ReplayTime)/float64(info.ReplayedBytes))
					return err
				})
			}
		}); err != nil {
			return err
		}
		b.addTimes("replay.time", fmt.Sprint(files, " files"), times)
		b.addValues("replay.rate", fmt.Sprint(files, " files"), "ns a byte", rates...)
	}
	return nil
}

func (v *volume) crashAfterCreating(files int) error {
	options := v.options
	options.Stderr = nil // the death is no news
	running, err := system.Open(options)
	if err != nil {
		return err
	}
	defer running.Close()
	for i := 0; i < files && err == nil; i++ {
		err = running.Root.WriteFile(fmt.Sprint("file-", i), []byte("content"), 0o644)
	}
	tasks, listErr := running.Tasks()
	if err := cmp.Or(err, listErr, running.Root.Sync(), v.ctx.Err()); err != nil {
		return err
	}
	return syscall.Kill(tasks[slices.IndexFunc(tasks, func(t control.TaskInfo) bool { return t.Name == "fs" })].PID, syscall.SIGKILL)
}
