package bench

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/common/running"
)

// settling is how long a volume works after its last change: the checkpoint comes after 6 s, and the record for 'tfs status' with the next poll.
const settling = 10 * time.Second

func (b *bench) idle() {
	watched := time.Duration(b.sized(1500, 20000)) * time.Millisecond
	b.note(fmt.Sprintf("idle: all processes of a mounted volume, for %v from %v after a write. Writes are files of the store and the anchor that changed.", watched, settling))
	if !b.wants(b.nameOf(b.Placement)) || !b.canMount() {
		return
	}
	v := b.newVolume()
	m := v.mountable()
	if b.fail(nil) {
		return
	}
	_, err := m.whileMounted(func() error {
		if b.fail(os.WriteFile(filepath.Join(m.path, "file"), []byte("content"), 0o644)) || b.pause(settling) {
			return nil
		}
		cpu, files := v.cpuTime(), v.modified()
		b.pause(watched)
		used := float64((v.cpuTime() - cpu).Microseconds()) / watched.Seconds()
		if b.Add("idle.cpu", v.name(), "µs a second", used); !b.Quick {
			b.countAtMost(0.1, "percent of a CPU that an idle mount uses", used/1e4)
		}
		later := v.modified()
		maps.DeleteFunc(later, func(name string, at time.Time) bool { return files[name].Equal(at) })
		b.Add("idle.writes", v.name(), "files", float64(len(later)))
		return nil
	})
	b.fail(err)
}

// pause sleeps, and reports whether the run was interrupted.
func (b *bench) pause(duration time.Duration) bool {
	select {
	case <-time.After(duration):
	case <-b.ctx.Done():
	}
	return b.fail(nil)
}

// cpuTime sums up all threads of the volume's command, supervisor and tasks.
func (v *volume) cpuTime() (total time.Duration) {
	systems, err := running.List(v.options.State)
	if v.bench.fail(err) || len(systems) != 1 {
		v.bench.fail(fmt.Errorf("%d systems are running", len(systems)))
		return 0
	}
	pids := []int{systems[0].Command, systems[0].Supervisor}
	for _, task := range systems[0].Tasks {
		pids = append(pids, task.PID)
	}
	for _, pid := range pids {
		var now unix.Timespec
		v.bench.fail(unix.ClockGettime(int32(^pid<<3|2), &now)) // as clock_getcpuclockid(3) makes it
		total += time.Duration(now.Nano())
	}
	return total
}

func (v *volume) modified() map[string]time.Time {
	times := map[string]time.Time{}
	v.bench.fail(filepath.Walk(v.home, func(name string, info fs.FileInfo, err error) error {
		if err == nil {
			times[name] = info.ModTime()
		}
		return err
	}))
	return times
}
