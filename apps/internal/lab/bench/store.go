package bench

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
	"github.com/trustedfs/trustedfs/apps/system"
)

const kibibytes, ofLive = "KiB", "× live"

// storeCosts measures what a store takes of its disk, and what a sync client has to upload.
func (b *bench) storeCosts() {
	b.note("store.edit: the files that are new after one byte was changed and the volume closed.",
		"store.space: the disk use of the store against that of the same files on the host. store.steady: four rounds of random overwrites of 4 KiB over the whole file, with a Sync after each MiB; the peak is sampled every 10 ms.")
	if v := b.newVolume(); b.wants(v.name()) {
		b.treeInStore(v)
		b.largeFileInStore(b.newVolume())
	}
}

func (b *bench) sizesIn(v *volume) map[string]int64 {
	entries, err := os.ReadDir(v.options.Store)
	b.fail(err)
	sizes := map[string]int64{}
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil { // cleaning may just have removed it
			sizes[entry.Name()] = info.Size()
		}
	}
	return sizes
}

func (b *bench) editOneByte(v *volume, what, name string, offset int64) {
	before := b.sizesIn(v)
	b.fail(v.use(func(running *system.Volume) error {
		file, err := running.Root.OpenFile(name, os.O_WRONLY, 0)
		if err == nil {
			_, err = file.WriteAt([]byte{'!'}, offset)
			err = cmp.Or(err, file.Close())
		}
		return err
	}))
	var added, changed int64
	for name, size := range b.sizesIn(v) {
		if earlier, isOld := before[name]; !isOld {
			added += size
		} else if size != earlier {
			changed += size
		}
	}
	b.Add("store.edit", what, kibibytes, float64(added)/1024)
	b.countAtMost(0, "KiB of earlier files that the edit has made longer: "+what, float64(changed)/1024)
	b.countAtMost(256, "KiB of new files after a one-byte edit: "+what, float64(added)/1024)
}

func (b *bench) compactedSpace(v *volume, what string, live int64) {
	b.fail(runCommand(v.command("compact", v.options.Store)))
	used, err := diskUse(v.options.Store)
	if !b.fail(err) {
		b.Add("store.space", what, ofLive, float64(used)/float64(live))
	}
	if !b.Quick {
		b.countAtMost(1.1, "space after compact / live data: "+what, float64(used)/float64(live))
	}
}

func (b *bench) treeInStore(v *volume) {
	t := b.newTree(b.sized(150, 1<<20))
	defer t.archive.Close()
	source := b.newDirectory("unpacked")
	if b.fail(nil) || b.fail(runCommand(b.command(source, "tar", "-xf", t.archive.Name()))) ||
		b.fail(runCommand(v.command("put", v.options.Store, filepath.Join(source, treeName), treeName))) {
		return
	}
	what := fmt.Sprint(t.files, " files")
	b.Add("store.files", what, "files", float64(len(b.sizesIn(v))))
	b.countAtMost(200, "files in the store for the source tree", float64(len(b.sizesIn(v))))
	var edited string
	b.fail(fs.WalkDir(os.DirFS(source), treeName, func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			edited = name
		}
		return err
	}))
	b.editOneByte(v, what, edited, 0)
	live, err := diskUse(source)
	b.fail(err)
	b.compactedSpace(v, what, live)
}

func (b *bench) largeFileInStore(v *volume) {
	pages := b.sized(8, 512) * pagesPerMiB
	live := int64(pages) * workload.PageSize
	for round := range b.repeats(1, 3) {
		if round > 0 {
			b.run(v, workload.Job{Name: workload.RemoveFile})
		}
		b.AddRates("store.write", "new", workload.Stride, b.untilSaved(v, workload.Job{Name: workload.WriteFile, Size: pages}, 1)...)
		b.AddRates("store.write", "over the old", workload.Stride, b.untilSaved(v, workload.Job{Name: workload.OverwriteFile, Size: pages}, 1)...)
	}
	b.atMost(1, "overwriting in order / writing anew", b.cost("store.write", "over the old").Over(b.cost("store.write", "new")))
	const what = "one large file"
	b.editOneByte(v, what, workload.DataName, live/2)

	stop, peak := make(chan struct{}), make(chan int64)
	go func() {
		for highest := int64(0); ; {
			used, _ := diskUse(v.options.Store) // the job meets any failure too
			highest = max(highest, used)
			select {
			case <-time.After(10 * time.Millisecond):
			case <-stop:
				peak <- highest
				return
			}
		}
	}()
	const rounds, allowance = 4, 64 << 20
	b.run(v, workload.Job{Name: workload.ScatterWrites, Size: pages, Samples: rounds * pages})
	close(stop)
	highest, written := <-peak, float64(v.counted.Bytes)/float64(rounds*live)
	b.Add("store.steady-space", what, ofLive, float64(highest)/float64(live))
	b.Add("store.steady-written", what, "× data", written)
	b.countAtMost(1.5, "steady overwrites: (peak space − 64 MiB) / live data", float64(highest-allowance)/float64(live))
	b.countAtMost(3, "steady overwrites: bytes stored / bytes written", written)
	b.compactedSpace(v, what, live)
}
