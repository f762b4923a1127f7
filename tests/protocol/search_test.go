package protocol

import (
	"fmt"
	"slices"
	"strings"
)

// A visit is a state, and the step by which it was first reached.
type visit struct {
	state state
	from  int
	what  string
}

// A result has no counterexample if all states were visited.
type result struct {
	states         int
	steps          map[string]bool // that were taken
	violation      invariant
	counterexample string
}

// search goes breadth first, so its counterexample is a shortest one. It looks for one violation, or for any if that is none.
func (w *world) search(wanted invariant) result {
	visits, steps := []visit{{state: w.initial()}}, map[string]bool{}
	seen := map[state]struct{}{visits[0].state: {}}
	for i := 0; i < len(visits); i++ {
		switch s := visits[i].state; {
		case s.broken == none:
			w.steps(s, func(what string, next state) {
				if _, isSeen := seen[next]; !isSeen {
					seen[next], steps[what], visits = struct{}{}, true, append(visits, visit{next, i, what})
				}
			})
		case s.broken == wanted || wanted == none:
			return result{len(visits), steps, s.broken, pathTo(visits, i)}
		}
	}
	return result{states: len(visits), steps: steps}
}

func pathTo(visits []visit, last int) string {
	var lines []string
	for i := last; i > 0; i = visits[i].from {
		lines = append(lines, fmt.Sprintf("%-56s %v", visits[i].what, &visits[i].state))
	}
	slices.Reverse(lines)
	return strings.Join(lines, "\n")
}
