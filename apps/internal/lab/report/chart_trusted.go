package report

import (
	"fmt"
	"math"
	"slices"
)

// latencyRows are those that are set against a placement's size.
var latencyRows = []string{"fault.random", "open.warm", "open.cold"}

// sizes are the two ways to count a placement.
var sizes = []struct {
	what  string
	lines func(Trusted) int
}{
	{"code beside the keys", func(t Trusted) int { return t.KeyLines }},
	{"all trusted code", func(t Trusted) int { return t.Lines }},
}

func (r *Report) trustedCharts(colours *palette) (charts []chart) {
	for _, name := range latencyRows {
		for _, size := range sizes {
			c, placements, points := r.scatter(name, size.what, size.lines)
			for i, at := range points {
				p, detail := pen{Colour: colours.subject(placements[i]).Colour}, fmt.Sprintf("%.0f lines, %s", at.x, Nanoseconds.format(at.y))
				c.Dots, c.Legend = append(c.Dots, dot{p, c.X.at(at.x), 100 - c.Y.at(at.y), 6, placements[i]}), append(c.Legend, key{p, placements[i], detail})
			}
			if c.nameDots(c.Dots, placements, aroundDot); len(points) > 0 {
				charts = append(charts, c)
			}
		}
	}
	return charts
}

// scatter returns the axes for the placements that have a row, and a point for each.
func (r *Report) scatter(name, what string, lines func(Trusted) int) (c chart, placements []string, points []point) {
	var most point
	for _, trusted := range r.Trusted {
		if row := r.Find(name, trusted.Placement); row != nil {
			at := point{float64(lines(trusted)), row.Median}
			placements, points = append(placements, trusted.Placement), append(points, at)
			most = point{max(most.x, at.x), max(most.y, at.y)}
		}
	}
	return chart{Title: name, Height: 3 * plotHeight / 2, X: linearAxis(what, "own lines", most.x), Y: linearAxis("median latency", Nanoseconds, most.y)}, placements, points
}

// A box is a place in a chart, in per cent.
type box struct{ left, top, right, bottom float64 }

func (b box) meets(other box) bool {
	return b.left < other.right && other.left < b.right && b.top < other.bottom && other.top < b.bottom
}

// The sizes of things, in pixels, in the narrowest chart that a page has two of side by side.
const (
	narrowestPlot = 360
	letterWidth   = 7.5
	lineHeight    = 15
)

// A spot is where a name may stand: on one side of its dot, and some lines lower.
type spot struct {
	isLeft bool
	lower  float64
}

var (
	aroundDot    = []spot{{false, 0}, {true, 0}, {false, -1}, {true, -1}, {false, 1}, {true, 1}}
	outsideFront = []spot{{true, 0.7}} // where there are no dots and no line
)

// nameDots writes each name next to its dot, where it covers no other name and none of those dots. The legend has any that finds no room.
func (c *chart) nameDots(dots []dot, names []string, spots []spot) {
	perX, perY := 100.0/narrowestPlot, 100/float64(c.Height)
	var taken []box
	for _, d := range dots {
		taken = append(taken, box{d.X - d.Radius*perX, d.Y - d.Radius*perY, d.X + d.Radius*perX, d.Y + d.Radius*perY})
	}
	for i, d := range dots {
		width, height, gap := float64(len(names[i]))*letterWidth*perX, lineHeight*perY, (d.Radius+3)*perX
		for _, at := range spots {
			top := d.Y - height/2 + at.lower*height
			place, name := box{d.X + gap, top, d.X + gap + width, top + height}, label{d.X + gap, top + math.Round(0.8*lineHeight)*perY, "start", names[i]}
			if at.isLeft {
				place.left, place.right, name.X, name.Anchor = d.X-gap-width, d.X-gap, d.X-gap, "end"
			}
			if place.left >= 0 && place.right <= 104 && !slices.ContainsFunc(taken, place.meets) {
				taken, c.Labels = append(taken, place), append(c.Labels, name)
				break
			}
		}
	}
}
