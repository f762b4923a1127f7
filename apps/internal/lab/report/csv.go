package report

import (
	"encoding/csv"
	"io"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
)

// WriteCSV writes each row's summary, unscaled, under the names that the JSON uses.
func (r *Report) WriteCSV(out io.Writer) error {
	records := [][]string{{"name", "subject", "unit", "median", "p90", "p99", "mean", "samples", "repeats", "interval_low", "interval_high", "date", "version", "build", "command", "load", "busy_cpus"}}
	run := []string{
		r.Run.Date.Format(time.RFC3339), text.Cell(r.Run.Version), text.Cell(r.Run.Build), text.Cell(r.Run.commandLine()), numberCell(r.Run.Load), numberCell(r.Run.BusyCPUs),
	}
	for _, row := range r.Rows {
		interval := append(slices.Clone(row.Interval), math.NaN(), math.NaN())
		records = append(records, append([]string{
			text.Cell(row.Name), text.Cell(row.Subject), text.Cell(string(row.Unit)),
			numberCell(row.Median), numberCell(row.P90), numberCell(row.P99), numberCell(row.Mean), strconv.Itoa(row.Samples),
			strconv.Itoa(len(row.Medians)), numberCell(interval[0]), numberCell(interval[1]),
		}, run...))
	}
	return csv.NewWriter(out).WriteAll(records)
}

// numberCell leaves out what is no number: a spreadsheet takes "+Inf" for a formula.
func numberCell(value float64) string {
	if !finite(value) {
		return ""
	}
	return exact(value)
}
