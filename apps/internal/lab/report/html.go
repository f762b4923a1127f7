package report

import (
	_ "embed" // for the page's template
	"html/template"
	"io"
	"slices"
	"strings"
)

//go:embed page.html
var pageTemplate string

type page struct {
	Title           string
	Heading, Answer []string
	Sections        []section
	Sheets          []sheet
	Notes           []string
}

type section struct {
	Title, Reading string
	Charts         []chart
}

// WriteHTML writes one page that has no script and loads nothing.
func (r *Report) WriteHTML(out io.Writer) error {
	rows := r.rowSheet()
	rows.Title, rows.Reading = "All rows", "For a rate, p90 and p99 are the slow tail, and the mean is all bytes by all time."
	return page{
		Title: "TrustedFS benchmark report", Heading: r.heading(), Sections: r.sections(),
		Sheets: []sheet{rows, r.trustedSheet(), r.goalSheet(), r.peerSheet()}, Notes: r.Notes,
	}.write(out)
}

func (p page) write(out io.Writer) error {
	// Parsed here, so that no other command pays for it.
	parsed, err := template.New("page").Funcs(template.FuncMap{
		"fromTop": func(at float64) float64 { return 100 - at },
	}).Parse(pageTemplate)
	if err != nil {
		return err
	}
	return parsed.Execute(out, p)
}

func (r *Report) sections() []section {
	var colours palette
	var distributions, stages, throughputs, medians []chart
	for _, group := range r.rowGroups() {
		unit := group[0].Unit
		if strings.HasPrefix(group[0].Name, integrityPrefix) || unit != Nanoseconds && unit != Rate {
			continue
		}
		switch medians = append(medians, medianChart(group, &colours)); {
		case unit == Nanoseconds && slices.ContainsFunc(group, func(row Row) bool { return row.Samples >= curveSamples }):
			distributions = append(distributions, distributionChart(group, &colours))
		case unit == Rate && slices.ContainsFunc(group, Row.hasTimeline):
			throughputs = append(throughputs, throughputChart(group, &colours))
		}
	}
	for _, group := range r.stageGroups() {
		stages = append(stages, stageChart(group, &colours))
	}
	return slices.DeleteFunc([]section{
		{"Results", "Bars are medians. A black line is the 95% confidence interval, which takes two repeats or more.", medians},
		{"Latency distributions", "All samples of all repeats. Further left is faster; legends give the median and the 99th percentile.", distributions},
		{"Time by stage", "Where the mean time of one operation goes.", stages},
		{"Throughput over time", "The repeat of median length; a line ends where its transfer did. Legends give the median of all repeats.", throughputs},
		{"Integrity schemes", "Medians for each class of files.", r.integrityCharts(&colours)},
		{"Trusted lines against latency", "The project's own lines that an app must trust. Lower left is better.", r.trustedCharts(&colours)},
	}, func(s section) bool { return len(s.Charts) == 0 })
}
