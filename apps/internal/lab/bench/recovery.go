package bench

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/internal/common/sampletree"
	"github.com/trustedfs/trustedfs/apps/internal/files/transfer"
	"github.com/trustedfs/trustedfs/apps/internal/lab/report"
	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

func (b *bench) recovery() {
	b.note(
		"sync: a 4 KiB overwrite and its Sync. 'checkpoints' is the same code with a checkpoint at every commit; native uses fdatasync. Calls and bytes are the block server's own count.",
		"journal.bytes: the transactions that were committed while a source tree was stored and synced, as a share of the tree's data.",
		"replay: in the split placement, after the fs server was killed with that many files created and synced since the last checkpoint; the host's page cache is warm.")
	b.syncs()
	if b.wants(b.nameOf(b.Placement)) {
		b.journalShare()
		b.replays()
	}
}

func (b *bench) syncs() {
	job := workload.Job{Name: workload.SyncOverwrite, Size: 16 * pagesPerMiB, Samples: b.sized(200, 500)}
	journal, host := b.newVolume(), b.newHostDirectory(native)
	checkpoints := *journal
	checkpoints.label, checkpoints.options.FSFlags = "checkpoints", []string{"--no-journal"}
	b.prepare([]subject{journal, &checkpoints, host}, workload.Job{Name: job.Name, Size: job.Size})
	for range b.repeats(1, 10) {
		for _, v := range []*volume{journal, &checkpoints} {
			if b.time("sync.overwrite", v, job); b.wants(v.name()) {
				b.Add("sync.calls", v.name(), "a Sync", float64(v.counted.Syncs)/float64(job.Samples+workload.WarmUp))
				b.Add("sync.bytes", v.name(), "B a Sync", float64(v.counted.Bytes)/float64(job.Samples+workload.WarmUp))
			}
		}
		b.time("sync.overwrite", host, job)
		b.time("sync.append", host, workload.Job{Name: workload.SyncAppend, Size: job.Size, Samples: job.Samples}) // which is what a store must do
	}
}

func (b *bench) journalShare() {
	v := b.newVolume()
	tree, err := sampletree.Find(b.ctx, v.home)
	if b.fail(err) {
		return
	}
	if part := filepath.Join(tree, "runtime"); b.Quick && syscall.Access(part, 0) == nil {
		tree = part
	}
	b.fail(v.use(func(running *system.Volume) error {
		var skipped error
		observer := transfer.Observer{Skipped: func(err error) { skipped = err }}
		totals, err := transfer.Put(running.Root, tree, "/tree", transfer.Options{Observer: observer})
		if err := cmp.Or(err, skipped, running.Root.Sync()); err != nil {
			return err
		}
		counted, err := counters(running)
		b.Add("journal.bytes", fmt.Sprint(totals.Files, " files"), "% of data", 100*float64(counted.JournalBytes)/float64(totals.Bytes))
		return err
	}))
}

func (b *bench) replays() {
	for _, factor := range []int{1, 4, 16} {
		files := factor * b.sized(250, 2000)
		v, subject := b.newVolume().under(system.Split), fmt.Sprint(files, " files")
		if b.fail(nil) || b.fail(v.crashAfterCreating(files)) {
			return
		}
		v.options.Mode = sealedproto.ModeRead // which leaves the journal for the next repeat
		for range b.repeats(1, 5) {
			b.fail(v.use(func(running *system.Volume) error {
				info, err := running.Info()
				if err == nil && info.Files != uint64(files)+1 {
					err = fmt.Errorf("%d of %d files were recovered", info.Files-1, files)
				}
				b.Add("replay.time", subject, report.Nanoseconds, float64(info.ReplayTime))
				b.Add("replay.rate", subject, "ns a byte", float64(info.ReplayTime)/float64(info.ReplayedBytes))
				return err
			}))
		}
	}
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
	if err := cmp.Or(err, listErr, running.Root.Sync(), v.bench.ctx.Err()); err != nil {
		return err
	}
	return syscall.Kill(tasks[slices.IndexFunc(tasks, func(t control.TaskInfo) bool { return t.Name == system.FSTask })].PID, syscall.SIGKILL)
}
