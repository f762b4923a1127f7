package bench

import (
	"fmt"
	"io"
	"math"
	"os"
	"runtime"
	"slices"
	"strings"
	"text/tabwriter"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/text"
	"github.com/trustedfs/trustedfs/apps/internal/workload"
)

// A Report is the results of one run.
type Report struct {
	Machine Machine  `json:"machine"`
	Rows    []Row    `json:"rows"`
	Notes   []string `json:"notes"`
}

// Machine is what a run's figures depend on.
type Machine struct {
	CPU       string `json:"cpu"`
	CPUs      int    `json:"cpus"`
	Kernel    string `json:"kernel"`
	Go        string `json:"go"`
	Cache     uint64 `json:"cache_bytes"`
	Sandboxed bool   `json:"sandboxed"`
}

// A Row is one distribution. For a rate, P90 and P99 are the slow tail.
type Row struct {
	Name    string  `json:"name"`
	Subject string  `json:"subject"`
	Unit    string  `json:"unit"`
	Median  float64 `json:"median"`
	P90     float64 `json:"p90"`
	P99     float64 `json:"p99"`
	Mean    float64 `json:"mean"`
	Samples int     `json:"samples"`
}

func describeMachine(options Options) Machine {
	m := Machine{CPU: runtime.GOARCH, CPUs: runtime.NumCPU(), Go: runtime.Version(), Cache: options.Cache, Sandboxed: !options.Host.NoSandbox}
	var system unix.Utsname
	if unix.Uname(&system) == nil {
		m.Kernel = unix.ByteSliceToString(system.Release[:])
	}
	info, _ := os.ReadFile("/proc/cpuinfo") // the architecture will do
	for line := range strings.Lines(string(info)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == "model name" {
			m.CPU = strings.TrimSpace(value)
		}
	}
	return m
}

// percentile uses the nearest rank, so it is always a value that was measured.
func percentile(sorted []float64, percent float64) float64 {
	return sorted[int(math.Ceil(percent/100*float64(len(sorted))))-1]
}

func (r *Report) add(name, subject, unit string, samples []float64, convert func(float64) float64) {
	if len(samples) == 0 { // its job failed
		return
	}
	sorted, sum := slices.Sorted(slices.Values(samples)), 0.0
	for _, sample := range samples {
		sum += sample
	}
	r.Rows = append(r.Rows, Row{
		name, subject, unit, convert(percentile(sorted, 50)), convert(percentile(sorted, 90)), convert(percentile(sorted, 99)),
		convert(sum / float64(len(samples))), len(samples),
	})
}

func (r *Report) addTimes(name, subject string, samples workload.Samples) {
	r.add(name, subject, "ns", samples, math.Round)
}

// addRates takes the times of whole strides.
func (r *Report) addRates(name, subject string, samples workload.Samples) {
	r.add(name, subject, "MB/s", samples, func(nanoseconds float64) float64 { return workload.Stride * 1e3 / nanoseconds })
}

func (r *Report) addValues(name, subject, unit string, values ...float64) {
	r.add(name, subject, unit, values, func(same float64) float64 { return same })
}

// Print writes the report as a table.
func (r *Report) Print(out io.Writer) error {
	m := r.Machine
	fmt.Fprintf(out, "%d x %s, Linux %s, %s, cache %s\n\n", m.CPUs, m.CPU, m.Kernel, m.Go, text.Size(int64(m.Cache)))
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(table, "\tsubject\tmedian\tp90\tp99\tmean\tunit\tsamples\t")
	for _, row := range r.Rows {
		scale := 1.0
		if row.Unit == "ns" {
			row.Unit, scale = "µs", 1e-3
		}
		fmt.Fprintf(table, "%-16s\t%s\t%.2f\t%.2f\t%.2f\t%.2f\t%s\t%d\t\n",
			row.Name, row.Subject, row.Median*scale, row.P90*scale, row.P99*scale, row.Mean*scale, row.Unit, row.Samples)
	}
	if err := table.Flush(); err != nil {
		return err
	}
	_, err := fmt.Fprintf(out, "\n%s\n", strings.Join(r.Notes, "\n"))
	return err
}
