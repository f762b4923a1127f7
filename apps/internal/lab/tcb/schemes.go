package tcb

import (
	"fmt"
	"io"
	"slices"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A Scheme is what an integrity scheme adds beside the keys, and a build tag takes out again.
type Scheme struct {
	Name      string `json:"name"`
	Without   string `json:"without"` // the build tag
	Lines     int    `json:"lines"`
	Libraries Code   `json:"libraries"` // the packages that nothing else in the task imports
}

// reachedFrom follows the imports from a package, but not through avoided.
func (p *Program) reachedFrom(start, avoided string) map[string]bool {
	seen := map[string]bool{}
	for queue := []string{start}; len(queue) > 0; queue = queue[1:] {
		if !seen[queue[0]] && queue[0] != avoided {
			seen[queue[0]], queue = true, append(queue, p.packages[queue[0]].Imports...)
		}
	}
	return seen
}

func schemesOf(tasks []*Task, parts []Part) []Scheme {
	schemes := []Scheme{}
	for _, name := range fsproto.Schemes() {
		directory := "servers/fs/internal/" + name.String()
		at := slices.IndexFunc(tasks, func(task *Task) bool { return task.Code.links(directory) })
		if at < 0 {
			continue
		}
		p := tasks[at].Code
		scheme := Scheme{name.String(), "no" + name.String(), linesOf(parts, []string{"fs-" + name.String()}), newCode()}
		with, without := p.reachedFrom(module+"/"+directory, ""), p.reachedFrom(p.main, module+"/"+directory)
		for _, library := range p.Libraries.Packages {
			if with[library] && !without[library] {
				scheme.Libraries.include(library, p.packages[library])
			}
		}
		if scheme.Libraries.finish(); len(scheme.Libraries.Packages) == 0 { // each has some, which only an inventory tells
			scheme.Libraries.Measure = nil
		}
		schemes = append(schemes, scheme)
	}
	return schemes
}

func (r *Report) writeSchemes(out io.Writer) {
	if len(r.Schemes) == 0 {
		fmt.Fprintln(out, "No integrity scheme but merkle is linked.")
		return
	}
	fmt.Fprintln(out, "What each integrity scheme adds beside the keys:")
	fmt.Fprintln(out, "SCHEME\tOWN\tLIBRARIES\tLEFT OUT BY")
	for _, scheme := range r.Schemes {
		fmt.Fprintf(out, "%s\t%d\t%s\tmake TAGS=%s\n", scheme.Name, scheme.Lines, scheme.Libraries.size(), scheme.Without)
	}
}
