package report

import (
	"cmp"
	"math"
	"slices"
)

// timelineSteps is few enough that a dashed line still reads as a line.
const timelineSteps = 32

// timeline follows the repeat of median length: x is nanoseconds spent in transfers, and y the rate.
// Neighbouring samples merge as their bytes by their time, so a stall keeps its true width.
func (row Row) timeline() []point {
	var repeats [][]point
	for _, rates := range row.Repeats {
		rates = slices.DeleteFunc(slices.Clone(rates), func(rate float64) bool { return rate <= 0 || !finite(rate) })
		if len(rates) == 0 || row.SampleBytes <= 0 {
			continue
		}
		var points []point
		var now float64
		for merged := range slices.Chunk(rates, (len(rates)-1)/timelineSteps+1) {
			var took float64
			for _, rate := range merged {
				took += float64(row.SampleBytes) * 1e3 / rate
			}
			rate := float64(len(merged)) * float64(row.SampleBytes) * 1e3 / took
			points = append(points, point{now, rate}, point{now + took, rate})
			now += took
		}
		repeats = append(repeats, points)
	}
	if len(repeats) == 0 {
		return nil
	}
	slices.SortFunc(repeats, func(a, b []point) int { return cmp.Compare(a[len(a)-1].x, b[len(b)-1].x) })
	return repeats[len(repeats)/2]
}

// hasTimeline reports whether a repeat has enough transfers to show a course.
func (row Row) hasTimeline() bool {
	return row.SampleBytes > 0 && slices.ContainsFunc(row.Repeats, func(rates []float64) bool { return len(rates) >= curveSamples })
}

func throughputChart(group []Row, colours *palette) chart {
	end, low, peak := 0.0, math.Inf(1), 0.0
	timelines := make([][]point, len(group))
	for i, row := range group {
		timelines[i] = row.timeline()
		for _, at := range timelines[i] {
			end, low, peak = max(end, at.x), min(low, at.y), max(peak, at.y)
		}
	}
	c := chart{Title: group[0].Name, Height: plotHeight, X: linearAxis("time", Nanoseconds, end), Y: logAxis("throughput in MB/s", Rate, min(low, peak), peak)}
	for i, row := range group {
		p := colours.subject(row.Subject)
		c.addLine(p, timelines[i])
		c.Legend = append(c.Legend, key{p, row.Subject, row.Unit.format(row.Median)})
	}
	return c
}
