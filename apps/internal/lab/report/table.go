package report

import (
	"bufio"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
)

// WriteTable writes the report for a terminal. Empty sections are left out.
func (r *Report) WriteTable(out io.Writer) error {
	sheets := []sheet{r.rowSheet()}
	for _, group := range r.stageGroups() {
		sheets = append(sheets, stageSheet(group))
	}
	return writeText(out, r.heading(), append(sheets, r.goalSheet(), r.trustedSheet(), r.peerSheet()), r.Notes)
}

func (r *Report) heading() []string {
	return append([]string{r.Machine.describe()}, r.Run.describe()...)
}

func writeText(out io.Writer, heading []string, sheets []sheet, notes []string) error {
	buffered := bufio.NewWriter(out)
	for _, line := range heading {
		fmt.Fprintln(buffered, text.Escape(line))
	}
	for _, s := range sheets {
		s.print(buffered)
	}
	if len(notes) > 0 {
		fmt.Fprintln(buffered, "\nNotes")
	}
	for _, note := range notes {
		fmt.Fprintln(buffered, "-", text.Escape(note))
	}
	return buffered.Flush()
}

// print pads by hand, since text/tabwriter aligns all columns to the same side.
func (s sheet) print(out *bufio.Writer) {
	if len(s.Cells) == 0 {
		return
	}
	fmt.Fprintln(out)
	if s.Title != "" {
		fmt.Fprintln(out, text.Escape(s.Title))
	}
	lines := make([]string, 1+len(s.Cells))
	for i, column := range s.Columns {
		cells := []string{text.Escape(column.Head)}
		for _, row := range s.Cells {
			cells = append(cells, text.Escape(row[i]))
		}
		width := 0
		for _, cell := range cells {
			width = max(width, utf8.RuneCountInString(cell))
		}
		for line, cell := range cells {
			if column.Figure {
				lines[line] += fmt.Sprintf("%*s  ", width, cell)
			} else {
				lines[line] += fmt.Sprintf("%-*s  ", width, cell)
			}
		}
	}
	for _, line := range lines {
		fmt.Fprintln(out, strings.TrimRight(line, " "))
	}
}
