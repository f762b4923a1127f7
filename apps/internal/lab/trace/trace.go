// Package trace shows live latency histograms of a running volume, from eBPF or from the built-in stage timers.
//
// It runs unconfined in tfs, as root if it is to use eBPF, and no task links it. It sees the times and sizes of
// operations, but no names or content. Of the project it may import only ipc, package stage, the embedded source,
// apps/internal/common and the laboratory's packages.
package trace

import (
	"cmp"
	"context"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/apps/internal/lab/trace/probes"
)

// followInterval is how soon a task is noticed once it has been announced.
const followInterval = 100 * time.Millisecond

// drainInterval is a small part of the time in which a busy system fills its log.
const drainInterval = 5 * time.Millisecond

// Options says what to trace, and for how long.
type Options struct {
	State    string
	Store    string        // with links resolved
	Stages   bool          // use the stage timers even where eBPF would work
	Duration time.Duration // 0 sets no limit
	Interval time.Duration
	// KeepsHops is for [Report.WritePerfetto], and Records for [Report.Recording].
	KeepsHops, Records bool

	Show func(Report)         // gets the histograms so far after each Interval; may be nil
	Say  func(message string) // gets warnings, and news of what is being counted
}

// A source counts for the systems that it was last told of, and keeps what it counted for earlier ones.
type source interface {
	follow(systems []running.System) error
	rows() ([]Row, error)
	close()
}

// Run traces until ctx ends, the time is over or the volume stops, and returns the final histograms.
func Run(ctx context.Context, o Options) (Report, error) {
	volume := finder{state: o.State, store: o.Store, say: o.Say}
	systems, err := volume.first()
	if err != nil {
		return Report{}, err
	}
	report := Report{Volume: systems[0].Volume}
	counter := choose(o, &report)
	defer counter.close()
	events, timers := newEventSource(o), new(stageSource)
	defer events.close()
	defer timers.close()
	follow := func(systems []running.System) error {
		if o.KeepsHops && report.Source != Stages { // stages are logged only while the timers run
			if err := timers.follow(systems); err != nil {
				return err
			}
		}
		return cmp.Or(counter.follow(systems), events.follow(systems))
	}
	if err := follow(systems); err != nil {
		return Report{}, err
	}
	o.Say("tracing with " + report.Source.phrase() + "; interrupt to stop")

	began := time.Now()
	var over, refresh <-chan time.Time
	if o.Duration > 0 {
		over = time.After(o.Duration)
	}
	if o.Show != nil {
		refresh = time.Tick(o.Interval)
	}
	update := func() (err error) {
		report.Seconds = time.Since(began).Seconds()
		events.drain()
		report.Operations, report.LostEvents = events.rows(), events.lost()
		report.Rows, err = counter.rows()
		return err
	}
	for again, drain := time.Tick(followInterval), time.Tick(drainInterval); report.Ended == "" && err == nil; {
		select {
		case <-ctx.Done():
			report.Ended = Interrupted
		case <-over:
			report.Ended = TimeOver
		case <-refresh:
			if err = update(); err == nil {
				o.Show(report)
			}
		case <-drain:
			events.drain()
		case <-again:
			if systems, err = volume.current(); err == nil {
				err = follow(systems)
			}
			if len(systems) == 0 {
				report.Ended = Stopped
			}
		}
	}
	if err == nil {
		err = update()
	}
	report.events, report.Recording, report.IsCut = events.kept, events.recorder.recording(), events.recorder.isFull
	return report, err
}

// choose notes in report which source it took, and why if that is not the one asked for.
func choose(o Options, report *Report) source {
	if !o.Stages {
		loaded, err := probes.Load()
		if err == nil {
			report.Source = EBPF
			return &taskSource{probes: loaded, say: o.Say}
		}
		report.Fallback = err.Error()
		o.Say(report.Fallback)
	}
	report.Source = Stages
	return new(stageSource)
}
