package tcb

import (
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
)

// subject names the app, whose task has the name of a server if the placement puts both into one process.
func (r *Report) subject() string {
	if r.App == "app" {
		return "The app"
	}
	return "The app in the task " + r.App
}

func (r *Report) writeAnswer(out io.Writer) {
	fmt.Fprintf(out, "%s trusts %d own lines, of mean complexity %.1f. The app's main package is not counted.\n", r.subject(), r.TrustedLines, r.MeanComplexity)
	fmt.Fprintf(out, "%d own lines share an address space with the volume's keys.\n", r.KeyLines)
	for _, warning := range r.Warnings {
		fmt.Fprintln(out, "warning:", text.Escape(warning))
	}
	fmt.Fprintln(out, "\nLines that each goal rests on (in brackets, those of the functions that the linker kept):")
	fmt.Fprintln(out, "GOAL\tOWN\tLIBRARIES\tGO AND ITS LIBRARY\tOUTSIDE\tTASKS")
	for _, p := range r.Protections {
		fmt.Fprintf(out, "%s\t%s\t%s\n", p.Name, p.cells(func(c *Code) string { return fmt.Sprintf("%s (%d)", c.size(), c.Kept.Lines) }), strings.Join(p.Tasks, ", "))
	}
	fmt.Fprintln(out, "Trusted and not counted: Linux, and the user's unsandboxed processes, tfs among them.")
}

// cells has one for each kind.
func (k *Kinds) cells(cell func(*Code) string) string {
	var cells []string
	for _, code := range []*Code{&k.Own, &k.Libraries, &k.Runtime, &k.Outside} {
		if code.Measure == nil {
			cells = append(cells, code.size())
		} else {
			cells = append(cells, cell(code))
		}
	}
	return strings.Join(cells, "\t")
}

func (r *Report) writeExposure(out io.Writer) {
	fmt.Fprintln(out, "IF SUBVERTED\tCOULD READ\tCOULD CHANGE")
	line := func(lines []string, i int) string {
		if i < len(lines) {
			return text.Escape(lines[i])
		}
		return map[bool]string{true: "nothing"}[i == 0]
	}
	for _, task := range r.Tasks {
		for i := range max(len(task.CouldRead), len(task.CouldChange), 1) {
			fmt.Fprintf(out, "%s\t%s\t%s\n", map[bool]string{true: task.Name}[i == 0], line(task.CouldRead, i), line(task.CouldChange, i))
		}
	}
}

func (r *Report) writeKept(out io.Writer) {
	fmt.Fprintln(out, "Functions that the linker kept (their lines):")
	fmt.Fprintln(out, "TASK\tOWN\tLIBRARIES\tGO AND ITS LIBRARY\tOUTSIDE")
	for _, task := range r.Tasks {
		if task.Code != nil {
			fmt.Fprintf(out, "%s\t%s\n", task.Name, task.Code.cells(func(c *Code) string { return fmt.Sprintf("%d (%d)", c.Kept.Functions, c.Kept.Lines) }))
		}
	}
}

func (r *Report) writeBoundaries(out io.Writer) {
	fmt.Fprintln(out, "Kinds of call that cross each boundary (--json names them):")
	fmt.Fprintln(out, "FROM\tTO\tSERVICE\tCALLS")
	for _, b := range r.Boundaries {
		fmt.Fprintf(out, "%s\t%s\t%s\t%s\n", b.From, b.To, text.Quote(b.Service), map[bool]string{true: "unknown", false: strconv.Itoa(len(b.Calls))}[b.Calls == nil])
	}
}
