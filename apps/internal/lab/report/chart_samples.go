package report

import (
	"math"
	"slices"
)

const (
	// curveSamples is the fewest samples that make a curve.
	curveSamples = 16
	// curvePoints bounds a curve's detail, and so the size of the page.
	curvePoints = 150
)

// drawable returns the finite samples, sorted. A row that was read from JSON has only its median.
func (row Row) drawable() []float64 {
	samples := slices.Concat(row.Repeats...)
	if len(samples) == 0 {
		samples = []float64{row.Median}
	}
	samples = slices.DeleteFunc(samples, func(sample float64) bool { return !finite(sample) })
	slices.Sort(samples)
	return samples
}

// distributionChart draws the cumulative distribution of each subject's times.
func distributionChart(group []Row, colours *palette) chart {
	low, high := math.Inf(1), 0.0
	sorted := make([][]float64, len(group))
	for i, row := range group {
		sorted[i] = row.drawable()
		for _, sample := range sorted[i] {
			if sample > 0 {
				low, high = min(low, sample), max(high, sample)
			}
		}
	}
	c := chart{Title: group[0].Name, Height: plotHeight, X: logAxis("latency", Nanoseconds, min(low, high), high), Y: linearAxis("samples at or below", "%", 100)}
	for i, row := range group {
		p := colours.subject(row.Subject)
		c.addLine(p, cumulative(sorted[i]))
		c.Legend = append(c.Legend, key{p, row.Subject, row.Unit.format(row.Median) + ", p99 " + row.Unit.format(row.P99)})
	}
	return c
}

// cumulative is exact steps for few samples. For many it is evenly spaced ranks,
// which close up towards the slowest sample so that an outlier does not pass for a tail.
func cumulative(sorted []float64) (points []point) {
	n := len(sorted)
	for i := 0; i < n; i += max(min(n/curvePoints, (n-i)/3), 1) {
		if i == 0 || n < curvePoints {
			points = append(points, point{sorted[i], 100 * float64(i) / float64(n)})
		}
		points = append(points, point{sorted[i], 100 * float64(i+1) / float64(n)})
	}
	return points
}

// offScale is how many times the next value may go into the highest, before that would flatten all other bars.
const offScale = 4

// medianChart draws a bar to each subject's median.
func medianChart(group []Row, colours *palette) chart {
	medians := []float64{0, 0}
	for _, row := range group {
		if finite(row.Median) {
			medians = append(medians, row.Median)
		}
	}
	slices.Sort(medians)
	high, next := medians[len(medians)-1], medians[len(medians)-2]
	if len(group) > 2 && next > 0 && high > offScale*next {
		high = next
	}
	what := "time, less is better"
	if group[0].Unit == Rate {
		what = "throughput, more is better"
	}
	c := barChart(group[0].Name, linearAxis(what, group[0].Unit, 1.1*high), len(group))
	for i, row := range group {
		caption := row.Subject + ": " + row.Unit.format(row.Median)
		if row.noise() != "-" {
			caption += " " + row.noise()
		}
		if row.Median > c.X.high {
			caption += " (off the scale)"
		}
		top, height := c.addLane(i, len(group), caption)
		if c.Bars = append(c.Bars, bar{colours.subject(row.Subject), 0, top, c.X.at(row.Median), height, caption}); len(row.Interval) == 2 {
			c.Whiskers = append(c.Whiskers, whisker{c.X.at(row.Interval[0]), top + height/2, c.X.at(row.Interval[1]), top + height/2})
		}
	}
	return c
}
