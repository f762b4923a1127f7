// Package bench measures real systems. Each job on a volume runs as a sandboxed app on
// freshly booted tasks, so it starts with every trusted cache cold. Subjects take turns,
// so that a noisy moment does not fall on one of them.
package bench

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/report"
	"github.com/trustedfs/trustedfs/apps/internal/tcb"
	"github.com/trustedfs/trustedfs/apps/internal/text"
	"github.com/trustedfs/trustedfs/apps/internal/workload"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
)

// Options says where and how long to measure.
type Options struct {
	Host    system.Host
	Scratch string // an empty directory
	Cache   uint64
	// Placement is the one that is measured where a group does not compare them all.
	Placement system.Placement
	Shim      shim.Kind
	Quick     bool
	Only      []string // the subjects to measure; all if empty
}

// A bench keeps its first failure, after which jobs do nothing.
type bench struct {
	Options
	report.Report
	ctx       context.Context
	directory string // of the current group
	err       error
}

var groups = map[string]func(*bench){
	"ipc": (*bench).calls, "fault": (*bench).faults, "open": (*bench).opens, "throughput": (*bench).throughput,
	"workloads": (*bench).workloads, "recovery": (*bench).recovery, "integrity": (*bench).integrity,
	"share": (*bench).sharing, "backup": (*bench).backups, "idle": (*bench).idle, "scale": (*bench).scale, "store": (*bench).storeCosts,
	"versions": (*bench).versions, "clients": (*bench).clients, "posix": (*bench).posix,
}

// Run measures the named groups.
func Run(ctx context.Context, names []string, options Options) (*report.Report, error) {
	b := &bench{Options: options, ctx: ctx, Report: report.Report{
		Machine: describeMachine(options), Rows: []report.Row{}, Stages: []report.Breakdown{}, Goals: []report.Goal{}, Trusted: []report.Trusted{},
	}}
	defer b.announce("")
	for i, name := range names {
		if groups[name] == nil {
			return nil, fmt.Errorf("unknown group %q", name)
		}
		if slices.Contains(names[:i], name) {
			continue
		}
		if b.directory, b.err = os.MkdirTemp(b.Scratch, name); b.err == nil {
			groups[name](b)
			b.fail(os.RemoveAll(b.directory))
		}
		if b.err != nil {
			return nil, fmt.Errorf("group %s: %w", name, b.err)
		}
	}
	for _, subject := range b.Only {
		if !slices.ContainsFunc(b.Rows, func(row report.Row) bool { return row.Subject == subject }) {
			b.note(fmt.Sprintf("Nothing was measured on %q.", subject))
		}
	}
	if len(b.Rows) == 0 && len(b.Only) > 0 {
		return nil, fmt.Errorf("these groups have none of the subjects %q", b.Only)
	}
	if b.Machine.Shim = string(shim.Process); b.Shim == shim.VM { // by now, KVM has been tried
		b.Machine.Shim = string(shim.VM)
		b.Machine.Accelerator, _ = shim.Accelerator()
	}
	b.judge()
	b.countLines()
	return &b.Report, nil
}

// fail reports whether anything has failed so far.
func (b *bench) fail(err error) bool {
	if b.err == nil {
		b.err = err
	}
	if b.err == nil {
		b.err = b.ctx.Err()
	}
	return b.err != nil
}

// sized returns quick or full, whichever was asked for.
func (b *bench) sized(quick, full int) int {
	if b.Quick {
		return quick
	}
	return full
}

func (b *bench) wants(subject string) bool {
	return len(b.Only) == 0 || slices.Contains(b.Only, subject)
}

func (b *bench) note(notes ...string) {
	for _, note := range notes {
		if !slices.Contains(b.Notes, note) {
			b.Notes = append(b.Notes, note)
		}
	}
}

func (*bench) announce(what string) {
	if text.IsTerminal(os.Stderr) {
		fmt.Fprint(os.Stderr, "\r\033[K", what)
	}
}

func (b *bench) newDirectory(name string) string {
	directory, err := os.MkdirTemp(b.directory, name)
	b.fail(err)
	return directory
}

// A subject is something on which jobs run.
type subject interface {
	name() string
	run(job workload.Job) (workload.Result, error)
}

func (b *bench) run(s subject, job workload.Job) workload.Result {
	if b.fail(nil) || !b.wants(s.name()) {
		return workload.Result{}
	}
	b.announce(fmt.Sprint("measuring ", job.Name, " on ", s.name()))
	result, err := s.run(job)
	if err != nil {
		b.fail(fmt.Errorf("%s on %s: %w", job.Name, s.name(), err))
	}
	return result
}

func (b *bench) time(row string, s subject, job workload.Job) {
	b.Add(row, s.name(), report.Nanoseconds, b.run(s, job).Samples...)
}

func (b *bench) rate(row string, s subject, job workload.Job) {
	b.AddRates(row, s.name(), workload.Stride, b.run(s, job).Samples...)
}

// countLines adds the size of each placement whose latency was measured.
func (b *bench) countLines() {
	counter := tcb.NewCounter(b.Host.Binaries)
	for _, placement := range system.Placements() {
		if b.Find("open.warm", string(placement)) == nil && b.Find("fault.random", string(placement)) == nil {
			continue
		}
		size, err := counter.Size(placement)
		if err != nil {
			b.note(fmt.Sprintf("The trusted lines of %s were not counted: %v.", placement, err))
			continue
		}
		b.Trusted = append(b.Trusted, report.Trusted{Placement: string(placement), Lines: size.TrustedLines, KeyLines: size.KeyLines})
	}
}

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
