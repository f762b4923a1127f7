package trace

import (
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// A Source is where a report's figures come from.
type Source string

// The sources.
const (
	EBPF   Source = "ebpf"
	Stages Source = "stages"
)

func (s Source) phrase() string {
	if s == EBPF {
		return "eBPF"
	}
	return "the built-in stage timers"
}

// An Ending is why a trace is over.
type Ending string

// The endings.
const (
	Interrupted Ending = "interrupted"
	TimeOver    Ending = "duration"
	Stopped     Ending = "stopped"
)

// A Report is all that was counted since a trace began.
type Report struct {
	Volume   string  `json:"volume"`
	Source   Source  `json:"source"`
	Fallback string  `json:"fallback,omitempty"` // why eBPF could not be used
	Seconds  float64 `json:"seconds"`
	Ended    Ending  `json:"ended"`
	Rows     []Row   `json:"histograms"`
	// Operations have the component that has answered them as their task, or "mount" for Linux's requests.
	Operations []Row  `json:"operations"`
	LostEvents uint64 `json:"lost_events"` // that came faster than they could be read

	// Recording is nil unless it was asked for. IsCut says that it has reached its limit.
	Recording workload.Recording `json:"-"`
	IsCut     bool               `json:"-"`
	events    []stage.Event
}

// A Row is one histogram. Stages belong to no task. A percentile is the upper bound of its bucket.
type Row struct {
	Name    string        `json:"name"`
	Task    string        `json:"task,omitempty"`
	PID     int           `json:"pid,omitempty"`
	Count   uint64        `json:"count"`
	Total   time.Duration `json:"total_ns"`
	Median  time.Duration `json:"median_ns"`
	P99     time.Duration `json:"p99_ns"`
	Buckets []Bucket      `json:"buckets"`
}

// A Bucket counts the times from half its bound up to its bound. The highest has all longer ones too.
type Bucket struct {
	Below time.Duration `json:"below_ns"`
	Count uint64        `json:"count"`
}

func newRow(name string, h stage.Histogram) Row {
	row := Row{Name: name, Total: h.Total}
	for i, count := range h.Buckets {
		if count > 0 {
			row.Count += count
			row.Buckets = append(row.Buckets, Bucket{1 << i, count})
		}
	}
	row.Median, row.P99 = row.percentile(50), row.percentile(99)
	return row
}

func (r *Row) percentile(percent uint64) time.Duration {
	var seen uint64
	for _, bucket := range r.Buckets {
		if seen += bucket.Count; seen*100 >= r.Count*percent {
			return bucket.Below
		}
	}
	return 0
}
