package bench

import (
	"fmt"
	"math"
	"os"
	"runtime"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/lab/report"
	"github.com/trustedfs/trustedfs/kernel/measure"
)

func describeMachine(options Options) report.Machine {
	m := report.Machine{
		CPU: runtime.GOARCH, CPUs: runtime.NumCPU(), Go: runtime.Version(), Cache: options.Cache,
		Sandboxed: !options.Host.NoSandbox, Peers: map[string]string{},
	}
	var host unix.Utsname
	if unix.Uname(&host) == nil {
		m.Kernel = unix.ByteSliceToString(host.Release[:])
	}
	info, _ := os.ReadFile("/proc/cpuinfo") // the architecture will do
	for line := range strings.Lines(string(info)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == "model name" {
			m.CPU = strings.TrimSpace(value)
		}
	}
	return m
}

func describeRun(version string) report.Run {
	digest, _ := measure.File("/proc/self/exe") // then it is zeros
	run := report.Run{Date: time.Now().UTC().Truncate(time.Second), Version: version, Build: fmt.Sprintf("%.6x", digest[:]), Command: append([]string{"tfs"}, os.Args[1:]...)}
	averages, _ := os.ReadFile("/proc/loadavg") // then it is 0
	_, _ = fmt.Sscan(string(averages), &run.Load)
	return run
}

// othersTicks leaves out the kernel's time, which may be the run's own write-back.
func othersTicks() float64 {
	var label string
	var user, nice, skipped, stolen float64
	counts, _ := os.ReadFile("/proc/stat") // then nobody seems busy
	_, _ = fmt.Sscan(string(counts), &label, &user, &nice, &skipped, &skipped, &skipped, &skipped, &skipped, &stolen)
	return user + nice + stolen
}

// watchLoad pauses, and sees what others do meanwhile.
func (b *bench) watchLoad() {
	const pause, ticksPerSecond = 200 * time.Millisecond, 100
	wasCalm, began, before := b.Run.Warning() == "", time.Now(), othersTicks()
	time.Sleep(pause)
	b.Run.BusyCPUs = max(b.Run.BusyCPUs, math.Round(100*(othersTicks()-before)/ticksPerSecond/time.Since(began).Seconds())/100)
	if wasCalm && b.Run.Warning() != "" {
		b.announce("")
		b.Warn(b.Run.Warning())
	}
}
