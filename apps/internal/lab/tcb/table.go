package tcb

import (
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
)

const wrapAt = 110

// WriteTable writes the report for a terminal.
func (r *Report) WriteTable(out io.Writer) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for i, section := range []func(io.Writer){r.writeAnswer, r.writeTrust, r.writeExposure, r.writeCode, r.writeKept, r.writeBoundaries, r.writeSystemCalls, r.writeParts, r.writeSchemes, r.writeYardsticks} {
		if i > 0 {
			fmt.Fprintln(table)
		}
		section(table)
	}
	return table.Flush()
}

func yesOrNo(answer bool) string { return map[bool]string{true: "yes", false: "no"}[answer] }

func (r *Report) writeTrust(out io.Writer) {
	fmt.Fprintln(out, "TASK\tBINARY\tTRUSTED\tWHY")
	for _, task := range r.Tasks {
		head := task.Name + "\t" + text.Quote(filepath.Base(task.Binary)) + "\t" + yesOrNo(task.Trusted)
		for _, reason := range task.Reasons {
			fmt.Fprintf(out, "%s\t%s\n", head, text.Escape(reason))
			head = "\t\t"
		}
	}
}

func (c *Code) size() string {
	switch {
	case c.Packages == nil:
		return "-"
	case c.Measure == nil:
		return "unknown"
	case len(c.Uncounted) > 0:
		return "over " + strconv.Itoa(c.Lines)
	}
	return strconv.Itoa(c.Lines)
}

func (c *Code) cell() string {
	if c.Measure == nil || c.Functions == 0 {
		return c.size()
	}
	return fmt.Sprintf("%s (%.1f, %d)", c.size(), c.MeanComplexity, c.MaxComplexity)
}

func (r *Report) writeCode(out io.Writer) {
	fmt.Fprintln(out, "Lines in the linked packages (mean and highest cyclomatic complexity of a function):")
	fmt.Fprintln(out, "TASK\tOWN\tLIBRARIES\tGO AND ITS LIBRARY\tOUTSIDE")
	for _, task := range r.Tasks {
		code := task.Code
		if code == nil {
			fmt.Fprintf(out, "%s\tunknown\tunknown\tunknown\tunknown\n", task.Name)
			continue
		}
		own := code.Own.cell()
		if code.Stale != "" {
			own += " of another build"
		}
		fmt.Fprintf(out, "%s\t%s\t%s\t%s\t%s\n", task.Name, own, code.Libraries.cell(), code.Runtime.cell(), code.Outside.cell())
	}
	for _, task := range r.Tasks {
		if task.HostFiles != nil {
			task.writeHostFiles(out)
		}
	}
}

func (t *Task) writeHostFiles(out io.Writer) {
	fmt.Fprintf(out, "\n%s also trusts its program and the host's libraries, with all that they load or run, and Linux's FUSE.\n", t.Name)
	if len(t.HostFiles) == 0 {
		fmt.Fprintln(out, "The program is not among the host's files, so it was not read.")
		return
	}
	fmt.Fprintln(out, "HOST FILE\tKiB")
	for _, file := range t.HostFiles {
		fmt.Fprintf(out, "%s\t%s\n", text.Quote(file.Path), map[bool]string{true: fmt.Sprint((file.Bytes + 1023) >> 10), false: "not found"}[file.Bytes > 0])
	}
}

func (c *SystemCalls) marked() []string {
	names := slices.Clone(c.Always)
	for _, name := range c.Restricted {
		names = append(names, name+"*")
	}
	slices.Sort(names)
	return names
}

func (r *Report) writeSystemCalls(out io.Writer) {
	confined := r.Tasks[1:]
	common := confined[0].SystemCalls.marked()
	for _, task := range confined {
		allowed := task.SystemCalls.marked()
		common = slices.DeleteFunc(common, func(name string) bool { return !slices.Contains(allowed, name) })
	}
	fmt.Fprintln(out, "Allowed system calls (*: with certain arguments only; the supervisor has no filter):")
	writeWrapped(out, "every task", len(common), common)
	for _, task := range confined {
		allowed := task.SystemCalls.marked()
		total := len(allowed)
		more := slices.DeleteFunc(allowed, func(name string) bool { return slices.Contains(common, name) })
		if len(more) == 0 {
			more = []string{"no", "more"}
		} else {
			more = append([]string{"also"}, more...)
		}
		writeWrapped(out, task.Name, total, more)
	}
}

func writeWrapped(out io.Writer, name string, total int, words []string) {
	const headWidth = 20
	head, line := fmt.Sprintf("%s\t%d", name, total), ""
	for _, word := range words {
		if len(line)+len(word) > wrapAt-headWidth {
			fmt.Fprintf(out, "%s\t%s\n", head, line)
			head, line = "\t", ""
		}
		line = strings.TrimSpace(line + " " + word)
	}
	fmt.Fprintf(out, "%s\t%s\n", head, line)
}

func (r *Report) writeParts(out io.Writer) {
	fmt.Fprintln(out, "Every linked own line is in exactly one part. The part fs-core does not include the part journal:")
	fmt.Fprintln(out, "PART\tLINES\tTRUSTED\tMEAN\tMAX\tPACKAGES")
	for _, part := range r.Parts {
		fmt.Fprintf(out, "%s\t%d\t%d\t%.1f\t%d\t%d\n", part.Name, part.Lines, part.TrustedLines, part.MeanComplexity, part.MaxComplexity, len(part.Packages))
	}
}

func (r *Report) writeYardsticks(out io.Writer) {
	fmt.Fprintln(out, "GOAL\tLINES\tLIMIT\tMET\tPARTS")
	for _, goal := range r.Goals {
		fmt.Fprintf(out, "%s\t%d\t%d\t%s\t%s\n", goal.Name, goal.Lines, goal.Limit, yesOrNo(goal.Met), strings.Join(goal.Parts, " "))
	}
	for _, paper := range r.Papers {
		fmt.Fprintf(out, "\n%s:\n\tTHEIRS\tOURS\tPARTS\n", paper.Source)
		for _, figure := range paper.Figures {
			if figure.Ours == 0 {
				fmt.Fprintf(out, "%s\t%d\t-\t-\n", figure.Name, figure.Lines)
			} else {
				fmt.Fprintf(out, "%s\t%d\t%d\t%s\n", figure.Name, figure.Lines, figure.Ours, strings.Join(figure.Parts, " "))
			}
		}
		if paper.MeanComplexity > 0 {
			fmt.Fprintf(out, "mean cyclomatic complexity\t%.1f\t%.1f\tall trusted lines\n", paper.MeanComplexity, r.MeanComplexity)
		}
	}
}
