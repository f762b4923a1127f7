package bench

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/lab/report"
	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
	"github.com/trustedfs/trustedfs/apps/system"
)

func (b *bench) workloads() {
	t := b.newTree(b.sized(150, 1<<20))
	defer t.archive.Close()
	postMark := workload.Job{Name: workload.PostMark, Size: b.sized(50, 2000), Samples: b.sized(100, 5000)}
	b.note(fmt.Sprintf("workloads: the tree is source code, %d files of %s. PostMark makes %d files and runs %d transactions.",
		t.files, text.Size(t.bytes), postMark.Size, postMark.Samples),
		"app: a sandboxed app through the client API, until all is durable. put.tree: the whole command, unlocked by the recovery key, against 'cp -a' and a sync.",
		"mount: mounted afresh for each step, with the host's caches warm. Steps that write are timed until the file system is unmounted and its store synced; the streams and fio's writes end with an fsync instead.",
		"'floor' is a FUSE server with a mount's features that keeps everything in memory, and saves nothing.")
	if os.Geteuid() == 0 {
		b.note("mount.read: root's TrustedFS mounts read 1 MiB ahead. The peers, and other users' mounts, have Linux's 128 KiB.")
	}
	v, host := b.newVolume(), b.newHostDirectory(native)
	var mounts []*mountable
	if b.canMount() {
		mounts = append([]*mountable{v.mountable(), b.floor()}, b.peers()...)
	}
	source := b.newDirectory("unpacked")
	if !b.fail(nil) {
		b.fail(runCommand(b.command(source, "tar", "-xf", t.archive.Name())))
	}
	for range b.repeats(1, 3) {
		for _, s := range append(v.underEach(system.Split, system.Fused, system.Linked), host) {
			b.fail(workload.Directory(b.directory).Sync())
			b.time("app.untar", s, workload.Job{Name: workload.Untar, Input: t.archive})
			b.clear(s)
			b.time("app.postmark", s, postMark)
		}
		b.copies(v, host, filepath.Join(source, treeName))
		programRunner{b, host, func(do func() error) (time.Duration, error) {
			err := cmp.Or(workload.Directory(host.path).Sync(), do())
			began := time.Now()
			err = cmp.Or(err, workload.Directory(host.path).Sync())
			return time.Since(began), err
		}}.all(&t, postMark)
		for _, m := range mounts {
			programRunner{b, m.directory, m.whileMounted}.all(&t, postMark)
		}
	}
}

// clear removes the tree from a volume or the host.
func (b *bench) clear(s subject) {
	if b.fail(nil) {
		return
	}
	switch s := s.(type) {
	case *volume:
		b.fail(s.use(func(running *system.Volume) error { return running.Root.RemoveAll(treeName) }))
	case directory:
		b.fail(os.RemoveAll(filepath.Join(s.path, treeName)))
	}
	b.fail(workload.Directory(b.directory).Sync())
}

// timeOnce adds the time that do reports as a sample.
func (b *bench) timeOnce(row, subject string, do func() (time.Duration, error)) {
	if b.fail(nil) || !b.wants(subject) {
		return
	}
	b.announce(fmt.Sprint("measuring ", row, " on ", subject))
	took, err := do()
	if err != nil {
		b.fail(fmt.Errorf("%s on %s: %w", row, subject, err))
	}
	b.Add(row, subject, report.Nanoseconds, float64(took))
}

func elapsed(do func() error) (time.Duration, error) {
	began := time.Now()
	err := do()
	return time.Since(began), err
}

func (b *bench) copies(v *volume, host directory, source string) {
	b.timeOnce("put.tree", v.name(), func() (time.Duration, error) {
		return elapsed(func() error { return runCommand(v.command("put", v.options.Store, source, treeName)) })
	})
	b.clear(v)
	b.timeOnce("put.tree", "cp", func() (time.Duration, error) {
		return elapsed(func() error {
			return cmp.Or(runCommand(b.command(host.path, "cp", "-a", source, treeName)), workload.Directory(host.path).Sync())
		})
	})
	b.clear(host)
}
