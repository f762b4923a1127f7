// Package report holds the results of a benchmark run, and writes them in each format.
//
// It runs unconfined in tfs, sees only measurements, and no task links it. Of the project it may import only package
// text.
package report

import (
	"math"
	"slices"
)

// A Report is the results of one run.
type Report struct {
	Run     Run         `json:"run"`
	Machine Machine     `json:"machine"`
	Rows    []Row       `json:"rows"`
	Stages  []Breakdown `json:"stages"`
	Goals   []Goal      `json:"goals"`
	Trusted []Trusted   `json:"trusted"`
	Notes   []string    `json:"notes"`

	// ShowsGoals has the table and the page show the project's own goals too.
	ShowsGoals bool `json:"-"`
}

// Machine is what a run's figures depend on.
type Machine struct {
	CPU         string `json:"cpu"`
	CPUs        int    `json:"cpus"`
	Kernel      string `json:"kernel"`
	Go          string `json:"go"`
	Cache       uint64 `json:"cache_bytes"`
	Sandboxed   bool   `json:"sandboxed"`
	Shim        string `json:"shim"`
	Accelerator string `json:"accelerator,omitempty"` // of a VM: kvm or tcg
	// Peers has the version of each other file system that was measured.
	Peers map[string]string `json:"peers"`
}

// A Unit is what a row's figures count. Any text will do, but these two are understood.
type Unit string

// The units of times and of rates.
const (
	Nanoseconds Unit = "ns"
	Rate        Unit = "MB/s"
)

// A Row is one distribution. For a rate, P90 and P99 are the slow tail, and Mean is all bytes by all time.
type Row struct {
	Name    string  `json:"name"`
	Subject string  `json:"subject"`
	Unit    Unit    `json:"unit"`
	Median  float64 `json:"median"`
	P90     float64 `json:"p90"`
	P99     float64 `json:"p99"`
	Mean    float64 `json:"mean"`
	Samples int     `json:"samples"`
	// Medians has that of each repeat. Interval holds the median with 95% confidence, and needs two repeats.
	Medians  []float64 `json:"repeat_medians"`
	Interval []float64 `json:"interval,omitempty"`

	// Repeats holds the samples of each repeat, in the order in which they were taken.
	Repeats [][]float64 `json:"-"`
	// SampleBytes is how much each sample of a rate has moved.
	SampleBytes int `json:"-"`
}

// A Breakdown splits the mean time of one operation among its stages.
type Breakdown struct {
	Name    string `json:"name"`
	Subject string `json:"subject"`
	Parts   []Part `json:"parts"`

	repeats int
}

// A Part is one stage's share.
type Part struct {
	Stage       string  `json:"stage"`
	Nanoseconds float64 `json:"ns"`
}

// A Goal is a ratio within this run, and the bound that it is to keep.
type Goal struct {
	What    string  `json:"what"`
	Value   float64 `json:"value"`
	Bound   float64 `json:"bound"`
	AtLeast bool    `json:"at_least"` // otherwise at most
	Met     bool    `json:"met"`      // by the value alone
	Verdict Verdict `json:"verdict"`
}

// Trusted is the size of a placement, in the project's own lines that an app must trust.
type Trusted struct {
	Placement string `json:"placement"`
	Lines     int    `json:"lines"`
	KeyLines  int    `json:"key_lines"` // of those, the ones that share an address space with the volume's keys
}

// percentile uses the nearest rank, so it is always a value that was measured.
func percentile(sorted []float64, percent float64) float64 {
	return sorted[max(int(math.Ceil(percent/100*float64(len(sorted))))-1, 0)]
}

// Find returns nil if there is no such row.
func (r *Report) Find(name, subject string) *Row {
	if i := slices.IndexFunc(r.Rows, func(row Row) bool { return row.Name == name && row.Subject == subject }); i >= 0 {
		return &r.Rows[i]
	}
	return nil
}

// Add adds one repeat to a row, which it makes if need be. Rates come through [Report.AddRates].
func (r *Report) Add(name, subject string, unit Unit, samples ...float64) {
	if len(samples) == 0 {
		return
	}
	row := r.Find(name, subject)
	if row == nil {
		// Subjects alternate during a run, but the rows of one name belong together.
		at := len(r.Rows)
		for i := range r.Rows {
			if r.Rows[i].Name == name {
				at = i + 1
			}
		}
		r.Rows = slices.Insert(r.Rows, at, Row{Name: name, Subject: subject, Unit: unit})
		row = &r.Rows[at]
	}
	row.Repeats = append(row.Repeats, samples)
	all := summaryOf(unit, slices.Concat(row.Repeats...))
	row.Median, row.P90, row.P99, row.Mean, row.Samples = all.Median, all.P90, all.P99, all.Mean, all.Samples
	if row.Medians, row.Interval = append(row.Medians, summaryOf(unit, samples).Median), nil; len(row.Medians) > 1 {
		margin := row.Estimate().margin()
		row.Interval = []float64{max(row.Median-margin, min(row.Median, 0)), row.Median + margin}
	}
}

// AddBreakdown takes the mean of those that one operation has on one subject.
func (r *Report) AddBreakdown(next Breakdown) {
	at := slices.IndexFunc(r.Stages, func(b Breakdown) bool { return b.Name == next.Name && b.Subject == next.Subject })
	if at < 0 {
		at, r.Stages = len(r.Stages), append(r.Stages, Breakdown{Name: next.Name, Subject: next.Subject})
	}
	mean := &r.Stages[at]
	var parts []Part
	for _, stage := range stageNames([]Breakdown{*mean, next}) {
		parts = append(parts, Part{stage, (mean.timeOf(stage)*float64(mean.repeats) + next.timeOf(stage)) / float64(mean.repeats+1)})
	}
	mean.Parts, mean.repeats = parts, mean.repeats+1
}

func (b *Breakdown) timeOf(stage string) float64 {
	if at := slices.IndexFunc(b.Parts, func(part Part) bool { return part.Stage == stage }); at >= 0 {
		return b.Parts[at].Nanoseconds
	}
	return 0
}

// AddRates adds one repeat, of the nanoseconds that each of several equal transfers took.
func (r *Report) AddRates(name, subject string, bytes int, times ...float64) {
	rates := make([]float64, len(times))
	for i, time := range times {
		rates[i] = float64(bytes) * 1e3 / time
	}
	if r.Add(name, subject, Rate, rates...); len(rates) > 0 {
		r.Find(name, subject).SampleBytes = bytes
	}
}

func summaryOf(unit Unit, samples []float64) (row Row) {
	sorted := slices.Sorted(slices.Values(samples))
	var sum, inverses float64
	for _, sample := range sorted {
		sum, inverses = sum+sample, inverses+1/sample
	}
	row.Samples, row.Mean = len(sorted), sum/float64(len(sorted))
	if unit == Rate {
		slices.Reverse(sorted)
		row.Mean = float64(len(sorted)) / inverses
	}
	row.Median, row.P90, row.P99 = percentile(sorted, 50), percentile(sorted, 90), percentile(sorted, 99)
	return row
}
