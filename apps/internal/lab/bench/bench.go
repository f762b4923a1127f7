// Package bench measures real systems. Each job on a volume runs as a sandboxed app on
// freshly booted tasks, so it starts with every trusted cache cold. Subjects take turns,
// so that a noisy moment does not fall on one of them.
//
// It runs unconfined in tfs, on scratch volumes only, and no task links it. It may import any package of the project
// except package cli and those under tests/.
package bench

import (
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/lab/report"
	"github.com/trustedfs/trustedfs/apps/internal/lab/tcb"
	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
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
	// Repeat is how often each group runs, from new volumes on. With 0, each repeats its rows as it sees fit.
	Repeat    int
	Recording *os.File // for the group "replay"

	Version string
	Warn    func(string)
}

// A bench keeps its first failure, after which jobs do nothing.
type bench struct {
	Options
	report.Report
	ctx       context.Context
	directory string // of the current group
	err       error

	traits system.Traits               // of the Placement
	labels map[system.Placement]string // of those that are files
}

var groups = map[string]func(*bench){
	"ipc": (*bench).calls, "fault": (*bench).faults, "open": (*bench).opens, "throughput": (*bench).throughput,
	"workloads": (*bench).workloads, "recovery": (*bench).recovery, "integrity": (*bench).integrity,
	"share": (*bench).sharing, "backup": (*bench).backups, "idle": (*bench).idle, "scale": (*bench).scale, "store": (*bench).storeCosts,
	"versions": (*bench).versions, "clients": (*bench).clients, "posix": (*bench).posix, "replay": (*bench).replay,
}

func newBench(ctx context.Context, options Options) (b *bench, err error) {
	b = &bench{Options: options, ctx: ctx, labels: map[system.Placement]string{}, Report: report.Report{
		Run: describeRun(options.Version), Machine: describeMachine(options),
		Rows: []report.Row{}, Stages: []report.Breakdown{}, Goals: []report.Goal{}, Trusted: []report.Trusted{},
	}}
	b.Host.TPM = "" // the scratch volumes are anchored in files
	b.traits, err = b.Host.TraitsOf(b.Placement)
	return b, err
}

// Run measures the named groups.
func Run(ctx context.Context, names []string, options Options) (*report.Report, error) {
	b, err := newBench(ctx, options)
	if err != nil {
		return nil, err
	}
	defer b.announce("")
	b.labelOwnPlacement()
	b.watchLoad()
	for i, name := range names {
		if groups[name] == nil {
			return nil, fmt.Errorf("unknown group %q", name)
		}
		for repeat := 0; repeat < max(b.Repeat, 1) && !slices.Contains(names[:i], name); repeat++ {
			if b.directory, b.err = os.MkdirTemp(b.Scratch, name); b.err == nil {
				groups[name](b)
				b.fail(os.RemoveAll(b.directory))
			}
			if b.err != nil {
				return nil, fmt.Errorf("group %s: %w", name, b.err)
			}
			b.watchLoad()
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

// repeats returns the count of a loop. It is [bench.sized] unless --repeat was given, which repeats the whole group
// instead.
func (b *bench) repeats(quick, full int) int {
	if b.Repeat > 0 {
		return 1
	}
	return b.sized(quick, full)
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
	for _, placement := range b.compared(system.Placements()...) {
		name := b.nameOf(placement)
		if b.Find("open.warm", name) == nil && b.Find("fault.random", name) == nil {
			continue
		}
		size, err := counter.Size(placement)
		if err != nil {
			b.note(fmt.Sprintf("The trusted lines of %s were not counted: %v.", name, err))
			continue
		}
		b.Trusted = append(b.Trusted, report.Trusted{Placement: name, Lines: size.TrustedLines, KeyLines: size.KeyLines})
	}
}
