package tcb

import (
	"fmt"
	"io"
	"path/filepath"
	"strings"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
)

// label makes lines into a DOT string that shows exactly them. Graphviz also reads entities.
func label(lines ...string) string {
	plain := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "&", "&amp;")
	var escaped []string
	for _, line := range lines {
		escaped = append(escaped, plain.Replace(text.Escape(line)))
	}
	return `"` + strings.Join(escaped, `\n`) + `"`
}

// WriteDOT writes the capability graph for Graphviz.
func (r *Report) WriteDOT(out io.Writer) error {
	var dot strings.Builder
	caption := append([]string{
		fmt.Sprintf("%s trusts %d lines of TrustedFS", r.subject(), r.TrustedLines),
		"blue: trusted; orange: trusted, holds keys; dashed: not trusted; bold: the app",
	}, r.Warnings...)
	fmt.Fprintf(&dot, "digraph tcb {\n\tgraph [rankdir=LR, fontname=Helvetica, label=%s]\n", label(caption...))
	dot.WriteString("\tnode [shape=box, fontname=Helvetica]\n\tedge [fontname=Helvetica, fontsize=11]\n")
	for _, task := range r.Tasks {
		size := "not counted"
		if task.Code != nil {
			size = task.Code.Own.size() + " own lines"
		}
		fmt.Fprintf(&dot, "\t%s [label=%s, %s]\n", label(task.Name), label(task.Name, filepath.Base(task.Binary), size), r.look(task))
	}
	fmt.Fprintf(&dot, "\t%s -> %s [label=\"starts every task\", style=dotted]\n", label(supervisorTask), label(r.App))
	for _, edge := range r.Edges {
		lines, style := []string{strings.TrimSpace(edge.Service+" "+edge.Path) + " (" + edge.Rights + ")"}, "solid"
		if edge.Authenticated {
			lines, style = append(lines, "ciphertext, authenticated"), "dashed"
		}
		fmt.Fprintf(&dot, "\t%s -> %s [label=%s, style=%s]\n", label(edge.From), label(edge.To), label(lines...), style)
	}
	_, err := fmt.Fprintln(out, dot.String()+"}")
	return err
}

func (r *Report) look(task *Task) string {
	look := `style=filled, fillcolor="#cfe2f3"`
	if !task.Trusted {
		look = "style=dashed"
	} else if task.HoldsKeys {
		look = `style=filled, fillcolor="#f9cb9c"`
	}
	if task.Name == r.App {
		look += ", penwidth=3"
	}
	return look
}
