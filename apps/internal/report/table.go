package report

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/trustedfs/trustedfs/apps/internal/text"
)

// WriteTable writes the report for a terminal.
func (r *Report) WriteTable(out io.Writer) error {
	m := r.Machine
	fmt.Fprintf(out, "%d x %s, Linux %s, %s, cache %s\n\n", m.CPUs, m.CPU, m.Kernel, m.Go, text.Size(int64(m.Cache)))
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(table, "\tsubject\tmedian\tp90\tp99\tmean\tunit\tsamples\t")
	for _, row := range r.Rows {
		scale := 1.0
		if row.Unit == Nanoseconds {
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
