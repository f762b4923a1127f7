package report

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
)

// A sheet is a table of finished text, so that the terminal and the page show the same figures.
type sheet struct {
	Title, Reading string
	Columns        []column
	Cells          [][]string
}

type column struct {
	Head   string
	Figure bool // aligned to the right
}

func (s *sheet) add(cells ...string) { s.Cells = append(s.Cells, cells) }

// byName groups items in the order in which their names first appear.
func byName[T Row | Breakdown](items []T, name func(T) string) (groups [][]T) {
	for _, item := range items {
		at := slices.IndexFunc(groups, func(group []T) bool { return name(group[0]) == name(item) })
		if at < 0 {
			at, groups = len(groups), append(groups, nil)
		}
		groups[at] = append(groups[at], item)
	}
	return groups
}

func (r *Report) rowGroups() [][]Row {
	return byName(r.Rows, func(row Row) string { return row.Name })
}

func (r *Report) stageGroups() [][]Breakdown {
	return byName(r.Stages, func(b Breakdown) string { return b.Name })
}

func (m Machine) describe() string {
	sandbox := "sandboxed"
	if !m.Sandboxed {
		sandbox = "NOT sandboxed"
	}
	if m.Accelerator != "" {
		sandbox += ", block server in a VM under " + strings.ToUpper(m.Accelerator)
	}
	return fmt.Sprintf("%d x %s, Linux %s, %s, cache %s, %s", m.CPUs, m.CPU, m.Kernel, m.Go, text.Size(int64(m.Cache)), sandbox)
}

func (r *Report) rowSheet() sheet {
	s := sheet{Columns: []column{
		{"name", false}, {"subject", false}, {"median", true}, {"95%", true}, {"p90", true}, {"p99", true}, {"mean", true}, {"unit", false}, {"samples", true}, {"repeats", true},
	}}
	for _, group := range r.rowGroups() {
		for _, row := range group {
			unit, by := row.Unit.fit(group[0].Median) // one unit for all subjects, so that they compare at a glance
			s.add(row.Name, row.Subject, figure(row.Median/by), row.noise(), figure(row.P90/by), figure(row.P99/by), figure(row.Mean/by),
				string(unit), strconv.Itoa(row.Samples), strconv.Itoa(len(row.Medians)))
		}
	}
	return s
}

// noise is the confidence interval, as a share of the median.
func (row *Row) noise() string {
	if len(row.Interval) != 2 || row.Median == 0 {
		return "-"
	}
	return fmt.Sprintf("±%.0f%%", math.Ceil(100*(row.Interval[1]-row.Median)/math.Abs(row.Median)))
}

func (b Breakdown) total() (sum float64) {
	for _, part := range b.Parts {
		sum += part.Nanoseconds
	}
	return sum
}

// stageNames lists each stage once. One that only a later subject has goes before the stage that follows it there.
func stageNames(group []Breakdown) (names []string) {
	for _, b := range group {
		next := len(names)
		for _, part := range slices.Backward(b.Parts) {
			if at := slices.Index(names, part.Stage); at >= 0 {
				next = at
			} else {
				names = slices.Insert(names, next, part.Stage)
			}
		}
	}
	return names
}

// stageSheet has a column for each subject of one operation.
func stageSheet(group []Breakdown) sheet {
	s := sheet{Columns: []column{{"stage", false}}}
	for _, b := range group {
		s.Columns = append(s.Columns, column{b.Subject, true})
	}
	unit, by := Nanoseconds.fit(group[0].total())
	s.Title = fmt.Sprintf("%s by stage (mean, %s)", group[0].Name, unit)
	for _, stage := range stageNames(group) {
		cells := []string{stage}
		for _, b := range group {
			cell := "-"
			if at := slices.IndexFunc(b.Parts, func(part Part) bool { return part.Stage == stage }); at >= 0 {
				cell = figure(b.Parts[at].Nanoseconds / by)
			}
			cells = append(cells, cell)
		}
		s.add(cells...)
	}
	totals := []string{"total"}
	for _, b := range group {
		totals = append(totals, figure(b.total()/by))
	}
	s.add(totals...)
	return s
}

func (r *Report) goalSheet() sheet {
	s := sheet{Title: "Goals", Columns: []column{{"goal", false}, {"value", true}, {"bound", false}, {"result", false}}}
	for i := 0; r.ShowsGoals && i < len(r.Goals); i++ {
		goal := r.Goals[i]
		bound, result := "at most ", strings.Replace(string(goal.Verdict), "missed", "MISSED", 1)
		if goal.AtLeast {
			bound = "at least "
		}
		s.add(goal.What, figure(goal.Value), bound+strconv.FormatFloat(goal.Bound, 'g', 6, 64), result)
	}
	return s
}

func (r *Report) trustedSheet() sheet {
	s := sheet{Title: "Trusted lines", Columns: []column{{"placement", false}, {"own lines", true}, {"beside the keys", true}}}
	for _, trusted := range r.Trusted {
		s.add(trusted.Placement, strconv.Itoa(trusted.Lines), strconv.Itoa(trusted.KeyLines))
	}
	return s
}

func (r *Report) peerSheet() sheet {
	s := sheet{Title: "Peers", Columns: []column{{"peer", false}, {"version", false}}}
	for _, peer := range slices.Sorted(maps.Keys(r.Machine.Peers)) {
		s.add(peer, r.Machine.Peers[peer])
	}
	return s
}
