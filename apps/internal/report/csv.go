package report

import (
	"encoding/csv"
	"io"
	"strconv"

	"github.com/trustedfs/trustedfs/apps/internal/text"
)

// WriteCSV writes each row's summary, unscaled, under the names that the JSON uses.
func (r *Report) WriteCSV(out io.Writer) error {
	records := [][]string{{"name", "subject", "unit", "median", "p90", "p99", "mean", "samples"}}
	for _, row := range r.Rows {
		records = append(records, []string{
			text.Cell(row.Name), text.Cell(row.Subject), text.Cell(string(row.Unit)),
			numberCell(row.Median), numberCell(row.P90), numberCell(row.P99), numberCell(row.Mean), strconv.Itoa(row.Samples),
		})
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
