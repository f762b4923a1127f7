package report

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

// everyChart feeds the same samples to each kind of chart.
func everyChart(subject string, samples []float64) *Report {
	r := &Report{Machine: Machine{CPU: subject, Peers: map[string]string{subject: subject}}, Notes: []string{subject}}
	r.Goals, r.ShowsGoals = []Goal{{What: subject}}, true
	for _, name := range []string{"split", "fused", subject} {
		r.Add("open.warm", name, Nanoseconds, samples...)
		r.AddRates("read", name, 4096, samples...)
		r.Stages = append(r.Stages, Breakdown{Name: subject, Subject: name, Parts: []Part{{subject, samples[0]}, {"other", -1}}})
		r.Trusted = append(r.Trusted, Trusted{name, int(samples[0]), int(samples[0] / 2)})
	}
	return r
}

func TestPageCopesWithAnySamples(t *testing.T) {
	broken := regexp.MustCompile(`="[^"]*(NaN|Inf|ZgotmplZ)|(width|height)="-`)
	for name, c := range map[string]struct {
		samples []float64
		curves  int
	}{
		"one": {[]float64{5}, 0}, "one zero": {[]float64{0}, 0}, "zeros": {make([]float64, 50), 6},
		"equal": {slices.Repeat([]float64{1000}, 50), 6}, "many": {ramp(30000), 6},
	} {
		page := written(t, everyChart("linked", c.samples).WriteHTML)
		if bad := broken.FindString(page); bad != "" || len(page) > 40<<10 {
			t.Errorf("%s: %d bytes, with %q", name, len(page), bad)
		}
		if charts, curves := strings.Count(page, "<figure>"), strings.Count(page, "<polyline"); charts != 5+curves/3 || curves != c.curves {
			t.Errorf("%s: %d charts and %d curves", name, charts, curves)
		}
	}
}

func TestEmptyPageHasNoSections(t *testing.T) {
	if page := written(t, new(Report).WriteHTML); strings.Contains(page, "<h2>") {
		t.Error(page)
	}
}

func TestPageKeepsTextAsTextAndLoadsNothing(t *testing.T) {
	for _, n := range []int{1, 50} {
		page := written(t, everyChart(`"><script>`, ramp(n)).WriteHTML)
		if active := regexp.MustCompile(`<script|src=|href=|url\(|@import`).FindString(page); active != "" {
			t.Errorf("the page has %q", active)
		}
		if !strings.Contains(page, "&lt;script&gt;") {
			t.Error("the text is lost")
		}
	}
}

func TestCumulativeKeepsTrueRanksAndBothEnds(t *testing.T) {
	points := cumulative(ramp(10000))
	if points[0] != (point{1, 0}) || points[len(points)-1] != (point{10000, 100}) {
		t.Errorf("from %v to %v", points[0], points[len(points)-1])
	}
	for _, at := range points[1:] {
		if at.y != at.x/100 {
			t.Errorf("rank %v is at %v%%", at.x, at.y)
		}
	}
}

func TestTimelineFollowsTheMiddleRepeat(t *testing.T) {
	var r Report
	for _, times := range [][]float64{{9e3, 9e3}, {1e3, 1e3}, {1e3, 4e3}} {
		r.AddRates("read", "split", 1000, times...)
	}
	if got := r.Rows[0].timeline(); !slices.Equal(got, []point{{0, 1000}, {1e3, 1000}, {1e3, 250}, {5e3, 250}}) {
		t.Error(got)
	}
}

func TestUnknownSubjectsKeepTheirColours(t *testing.T) {
	var p palette
	if a, b := p.subject("a"), p.subject("b"); a == b || p.subject("a") != a {
		t.Error(a, b)
	}
}
