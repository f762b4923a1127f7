package report

import (
	"fmt"
	"math"
)

// trustedCharts sets each placement's size against its latency, for each operation that was measured.
func (r *Report) trustedCharts(colours *palette) (charts []chart) {
	for _, name := range []string{"open.warm", "open.cold", "fault.random"} {
		charts = append(charts, r.trustedChart(colours, name, "all trusted code", func(t Trusted) int { return t.Lines })...)
		charts = append(charts, r.trustedChart(colours, name, "code beside the keys", func(t Trusted) int { return t.KeyLines })...)
	}
	return charts
}

func (r *Report) trustedChart(colours *palette, name, which string, lines func(Trusted) int) []chart {
	var placements []string
	var points []point
	var most point
	for _, trusted := range r.Trusted {
		if row := r.Find(name, trusted.Placement); row != nil {
			at := point{float64(lines(trusted)), row.Median}
			placements, points = append(placements, trusted.Placement), append(points, at)
			most = point{max(most.x, at.x), max(most.y, at.y)}
		}
	}
	if len(points) == 0 {
		return nil
	}
	c := chart{Title: name, Height: plotHeight, X: linearAxis(which, "own lines", most.x), Y: linearAxis("median latency", Nanoseconds, most.y)}
	for i, at := range points {
		p := pen{Colour: colours.subject(placements[i]).Colour}
		c.Dots = append(c.Dots, dot{p, c.X.at(at.x), 100 - c.Y.at(at.y), 6})
		c.Legend = append(c.Legend, key{p, placements[i], fmt.Sprintf("%.0f lines, %s", at.x, Nanoseconds.format(at.y))})
	}
	for i, d := range c.Dots {
		c.nameDot(d, placements[i])
	}
	return []chart{c}
}

// nameDot writes above a dot, or below if another is close above: placements can differ very little.
func (c *chart) nameDot(d dot, name string) {
	l := label{d.X, d.Y - 5, "middle", name}
	for i, other := range c.Dots {
		// Of two at one height, the later goes below.
		if above := other.Y < d.Y || other.Y == d.Y && i < len(c.Labels); above && d.Y-other.Y < 14 && math.Abs(other.X-d.X) < 15 {
			l.Y = max(l.Y+7, d.Y+10)
		}
	}
	c.Labels = append(c.Labels, l)
}
