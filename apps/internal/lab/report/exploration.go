package report

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
)

// An Exploration is a report whose subjects are many placements.
type Exploration struct {
	*Report
	// Configurations come the safest first.
	Configurations []Configuration `json:"configurations"`
	Budgets        []Budget        `json:"budgets"`
	// Safest names the first that meets all budgets beyond the noise. It is empty if there is none, or no budget.
	Safest string `json:"safest"`
	// Undecided are safer ones that may meet them too.
	Undecided []string `json:"undecided"`
}

// A Configuration is one placement of an exploration.
type Configuration struct {
	Trusted
	Arguments    []string `json:"arguments"` // of 'tfs placement build'
	Tasks        int      `json:"tasks"`
	AppHoldsKeys bool     `json:"app_holds_keys"`
	// Front names the rows in which no safer configuration is as fast.
	Front []string `json:"front"`

	// ComponentLines is KeyLines without the main packages.
	ComponentLines int `json:"-"`
}

// A Budget is the most that a row's median may be.
type Budget struct {
	Row   string        `json:"row"`
	Limit time.Duration `json:"limit_ns"`
}

// ExploredRows returns the rows that an exploration has.
func ExploredRows() []string { return slices.Clone(latencyRows) }

const safetyOrder = "Safer means, in this order: the app does not hold the keys; fewer own lines beside the keys; fewer trusted lines; more tasks."

// bySafety takes totals within a few lines for equal, since they differ only by main packages.
func bySafety(a, b Configuration) int {
	const mainPackages = 100
	holds, fewer := map[bool]int{true: 1}, 0
	if max(a.Lines-b.Lines, b.Lines-a.Lines) > mainPackages {
		fewer = cmp.Compare(a.Lines, b.Lines)
	}
	return cmp.Or(holds[a.AppHoldsKeys]-holds[b.AppHoldsKeys], a.ComponentLines-b.ComponentLines, fewer, b.Tasks-a.Tasks)
}

// Explore sorts the configurations of a report, and judges them.
func Explore(r *Report, configurations []Configuration, budgets []Budget) *Exploration {
	e := &Exploration{Report: r, Configurations: slices.Clone(configurations), Budgets: append([]Budget{}, budgets...), Undecided: []string{}}
	slices.SortStableFunc(e.Configurations, bySafety)
	r.Trusted = nil
	for i := range e.Configurations {
		c := &e.Configurations[i]
		r.Trusted, c.Front = append(r.Trusted, c.Trusted), []string{}
		for _, name := range latencyRows {
			if e.isOnFront(c, name) {
				c.Front = append(c.Front, name)
			}
		}
		switch verdict := e.meetsBudgets(c); {
		case len(budgets) == 0 || e.Safest != "" || verdict == "missed":
		case verdict == "met":
			e.Safest = c.Placement
		default:
			e.Undecided = append(e.Undecided, c.Placement)
		}
	}
	return e
}

func (e *Exploration) isOnFront(c *Configuration, name string) bool {
	own := e.Find(name, c.Placement)
	return own != nil && !slices.ContainsFunc(e.Configurations, func(other Configuration) bool {
		row, safety := e.Find(name, other.Placement), bySafety(other, *c)
		return row != nil && (safety < 0 && row.Median <= own.Median || safety == 0 && row.Median < own.Median)
	})
}

// meetsBudgets takes a row that the configuration cannot have for missed.
func (e *Exploration) meetsBudgets(c *Configuration) Verdict {
	all := Verdict("met")
	for _, budget := range e.Budgets {
		row := e.Find(budget.Row, c.Placement)
		if row == nil {
			return "missed"
		}
		if verdict := row.Estimate().against(float64(budget.Limit), "met", "missed"); verdict == "missed" {
			return verdict
		} else if verdict != "met" {
			all = verdict
		}
	}
	return all
}

func (e *Exploration) answer() []string {
	lines := []string{fmt.Sprintf("Built, measured and counted %s.", text.Count(len(e.Configurations), "configuration"))}
	var wanted []string
	for _, budget := range e.Budgets {
		wanted = append(wanted, budget.Row+" within "+budget.Limit.String())
	}
	if at := slices.IndexFunc(e.Configurations, func(c Configuration) bool { return c.Placement == e.Safest }); at >= 0 {
		c := e.Configurations[at]
		lines = append(lines, fmt.Sprintf("The safest with %s is %q, with %d own lines beside the keys.", strings.Join(wanted, " and "), c.Placement, c.KeyLines),
			"To build it: tfs placement build "+strings.Join(c.Arguments, " ")+" --out DIR")
	} else if len(wanted) > 0 {
		lines = append(lines, "None has "+strings.Join(wanted, " and ")+" beyond the noise.")
	}
	if len(e.Undecided) > 0 {
		lines = append(lines, fmt.Sprintf("For %d that are at least as safe, the budget lies within the noise; the first is %q. A higher --repeat may tell.", len(e.Undecided), e.Undecided[0]))
	}
	return lines
}

// sheet numbers the configurations in the order of their safety.
func (e *Exploration) sheet(title string, isShown func(Configuration) bool) sheet {
	s := sheet{Title: title, Reading: "A star marks the Pareto front of that row.", Columns: []column{{"#", true}, {"configuration", false}, {"beside the keys", true}, {"trusted", true}, {"tasks", true}}}
	for _, name := range latencyRows {
		s.Columns = append(s.Columns, column{name + " µs", true}, column{"95%", false})
	}
	for i, c := range e.Configurations {
		cells := []string{strconv.Itoa(i + 1), c.Placement, strconv.Itoa(c.KeyLines) + map[bool]string{true: " + app"}[c.AppHoldsKeys], strconv.Itoa(c.Lines), strconv.Itoa(c.Tasks)}
		for _, name := range latencyRows {
			if row := e.Find(name, c.Placement); row == nil {
				cells = append(cells, "-", "")
			} else {
				cells = append(cells, map[bool]string{true: "*"}[slices.Contains(c.Front, name)]+figure(row.Median/1e3), row.noise())
			}
		}
		if isShown(c) {
			s.add(cells...)
		}
	}
	return s
}

func (e *Exploration) frontSheet() sheet {
	return e.sheet("The Pareto front, the safest first (*: no safer one is as fast)", func(c Configuration) bool { return len(c.Front) > 0 || c.Placement == e.Safest })
}

func (e *Exploration) allNotes() []string {
	return append([]string{safetyOrder, "The front goes by medians, so neighbours on it may differ only by noise."}, e.Notes...)
}

// WriteTable writes the answer and the front. The page and the JSON have all configurations.
func (e *Exploration) WriteTable(out io.Writer) error {
	return writeText(out, slices.Concat(e.answer(), []string{""}, e.heading()), []sheet{e.frontSheet()}, e.allNotes())
}

// WriteHTML writes one page.
func (e *Exploration) WriteHTML(out io.Writer) error {
	var charts []chart
	for _, name := range latencyRows {
		for _, size := range sizes {
			charts = append(charts, e.frontChart(name, size.what, size.lines)...)
		}
	}
	return page{
		Title: "TrustedFS: trusted lines against latency", Heading: e.heading(), Answer: e.answer(), Notes: e.allNotes(),
		Sections: []section{{"All configurations", "Lower left is better. The line is the Pareto front of that chart, and the numbers are those of the tables.", charts}},
		Sheets:   []sheet{e.frontSheet(), e.sheet("All configurations, the safest first", func(Configuration) bool { return true })},
	}.write(out)
}
