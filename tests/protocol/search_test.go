package protocol

import (
	"fmt"
	"slices"
	"strings"
)

// A visit is a state, and the step by which it was first reached.
type visit[State comparable] struct {
	state State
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

// A searchable state knows whether it has broken an invariant.
type searchable interface {
	comparable
	violation() invariant
	describe() string
}

func (s state) violation() invariant { return s.broken }
func (s state) describe() string     { return s.String() }

func (w *world) search(wanted invariant) result {
	return search(w.initial(), func(s state, to func(string, state)) { w.steps(s, to) }, wanted)
}

// search goes breadth first, so its counterexample is a shortest one. It looks for one violation, or for any if that is none.
func search[State searchable](initial State, stepsFrom func(State, func(string, State)), wanted invariant) result {
	visits, steps := []visit[State]{{state: initial}}, map[string]bool{}
	seen := map[State]struct{}{initial: {}}
	for i := 0; i < len(visits); i++ {
		switch s := visits[i].state; {
		case s.violation() == none:
			stepsFrom(s, func(what string, next State) {
				if _, isSeen := seen[next]; !isSeen {
					seen[next], steps[what], visits = struct{}{}, true, append(visits, visit[State]{next, i, what})
				}
			})
		case s.violation() == wanted || wanted == none:
			return result{len(visits), steps, s.violation(), pathTo(visits, i)}
		}
	}
	return result{states: len(visits), steps: steps}
}

func pathTo[State searchable](visits []visit[State], last int) string {
	var lines []string
	for i := last; i > 0; i = visits[i].from {
		lines = append(lines, fmt.Sprintf("%-56s %s", visits[i].what, visits[i].state.describe()))
	}
	slices.Reverse(lines)
	return strings.Join(lines, "\n")
}
