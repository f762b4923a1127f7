package report

import (
	"fmt"
	"strings"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
)

// A Run says when and how figures were taken.
type Run struct {
	Date    time.Time `json:"date"`
	Version string    `json:"version"`
	Build   string    `json:"build"` // the start of the SHA-256 of tfs
	Command []string  `json:"command"`
	Load    float64   `json:"load"` // Linux's average over the minute before
	// BusyCPUs is the most that others were seen to use, in the pauses of the run.
	BusyCPUs float64 `json:"busy_cpus"`
}

// maxBusyCPUs is what a desktop does when it is left alone.
const maxBusyCPUs = 0.25

// Warning is empty unless the machine was busy.
func (r *Run) Warning() string {
	if r.BusyCPUs <= maxBusyCPUs {
		return ""
	}
	return fmt.Sprintf("the machine was busy: other programs used %.1f CPUs, so the figures may be too slow and too noisy", r.BusyCPUs)
}

func (r *Run) commandLine() string {
	words := make([]string, len(r.Command))
	for i, word := range r.Command {
		words[i] = text.Quote(word)
	}
	return strings.Join(words, " ")
}

// describe has no line for a report of an earlier release.
func (r *Run) describe() (lines []string) {
	if !r.Date.IsZero() {
		lines = []string{fmt.Sprintf("%s, TrustedFS %s (build %s), load %.2f", r.Date.Format(time.RFC3339), r.Version, r.Build, r.Load), r.commandLine()}
	}
	if r.Warning() != "" {
		lines = append(lines, "warning: "+r.Warning())
	}
	return lines
}
