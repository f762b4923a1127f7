package report

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
)

// A Comparison sets two runs side by side.
type Comparison struct {
	Runs     [2]Run       `json:"runs"`
	Rows     []Difference `json:"rows"`
	Warnings []string     `json:"warnings"`

	names [2]string
}

// A Difference is one figure in both runs. A side that lacks it is nil.
type Difference struct {
	Name    string   `json:"name"`
	Subject string   `json:"subject"`
	Unit    Unit     `json:"unit"`
	A       *float64 `json:"a"`
	B       *float64 `json:"b"`
	Verdict Verdict  `json:"verdict"` // of B

	noise [2]string
}

// Compare pairs rows by name and subject. If the runs have one subject each, it pairs those.
func Compare(names [2]string, a, b *Report) *Comparison {
	c := &Comparison{Runs: [2]Run{a.Run, b.Run}, Rows: []Difference{}, Warnings: []string{}, names: names}
	subjectOf := func(row *Row) string { return row.Subject }
	if one, other := a.onlySubject(), b.onlySubject(); one != "" && other != "" && one != other {
		subjectOf = func(*Row) string { return one + " → " + other }
	}
	type key struct{ name, subject string }
	var keys []key
	pairs := map[key][2]*Row{}
	for side, r := range []*Report{a, b} {
		for i := range r.Rows {
			k := key{r.Rows[i].Name, subjectOf(&r.Rows[i])}
			pair, isKnown := pairs[k]
			if pair[side] = &r.Rows[i]; !isKnown {
				keys = append(keys, k)
			}
			pairs[k] = pair
		}
	}
	for _, k := range keys {
		c.Rows = append(c.Rows, differenceOf(k.name, k.subject, pairs[k]))
	}
	if a.Machine.describe() != b.Machine.describe() {
		c.Warnings = append(c.Warnings, "the machines or their settings differ: "+a.Machine.describe()+"; "+b.Machine.describe())
	}
	for side, run := range c.Runs {
		if run.Warning() != "" {
			c.Warnings = append(c.Warnings, "in "+names[side]+", "+run.Warning())
		}
	}
	return c
}

func (r *Report) onlySubject() string {
	if len(r.Rows) == 0 || slices.ContainsFunc(r.Rows, func(row Row) bool { return row.Subject != r.Rows[0].Subject }) {
		return ""
	}
	return r.Rows[0].Subject
}

func differenceOf(name, subject string, pair [2]*Row) Difference {
	d := Difference{Name: name, Subject: subject, Verdict: "in one run only"}
	for side, value := range []**float64{&d.A, &d.B} {
		if row := pair[side]; row != nil {
			*value, d.Unit, d.noise[side] = &row.Median, row.Unit, row.noise()
		}
	}
	if d.A == nil || d.B == nil {
		return d
	}
	less, more := Verdict("less"), Verdict("more")
	switch d.Unit {
	case Nanoseconds:
		less, more = "faster", "slower"
	case Rate:
		less, more = "slower", "faster"
	}
	change := pair[1].Estimate().Minus(pair[0].Estimate())
	switch d.Verdict = change.against(0, less, more); {
	case pair[0].Unit != pair[1].Unit:
		d.Verdict = "in other units"
	case d.Verdict == less && change.Value == 0:
		d.Verdict = "the same"
	}
	return d
}

// WriteTable writes the comparison for a terminal.
func (c *Comparison) WriteTable(out io.Writer) error {
	var heading []string
	for side, run := range c.Runs {
		heading = append(heading, fmt.Sprintf("%c: %s", 'A'+side, c.names[side]))
		for _, line := range run.describe() {
			heading = append(heading, "   "+line)
		}
	}
	s := sheet{Columns: []column{{"name", false}, {"subject", false}, {"A", true}, {"95%", false}, {"B", true}, {"95%", false}, {"unit", false}, {"change", true}, {"B is", false}}}
	for _, d := range c.Rows {
		unit, by := d.Unit.fit(*cmp.Or(d.A, d.B))
		cell := func(value *float64) string {
			if value == nil {
				return "-"
			}
			if d.Unit != Nanoseconds && *value == math.Trunc(*value) {
				return exact(*value)
			}
			return figure(*value / by)
		}
		change := "-"
		if d.A != nil && d.B != nil && *d.A != 0 {
			change = fmt.Sprintf("%+.1f%%", 100*(*d.B / *d.A - 1))
		}
		s.add(d.Name, d.Subject, cell(d.A), d.noise[0], cell(d.B), d.noise[1], string(unit), change, string(d.Verdict))
	}
	return writeText(out, heading, []sheet{s}, c.Warnings)
}
