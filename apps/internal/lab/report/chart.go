package report

import (
	"fmt"
	"strings"
)

// A chart is shapes for the page to draw. Places are in per cent from the top left,
// so that a narrow window squeezes the shapes and leaves the text its size.
type chart struct {
	Title    string
	Height   int // in pixels
	X, Y     axis
	Lines    []line
	Bars     []bar
	Dots     []dot
	Whiskers []whisker
	Labels   []label
	Legend   []key
	Sheet    sheet
}

type line struct {
	Pen    pen
	Points string
}

type bar struct {
	Pen                 pen
	X, Y, Width, Height float64
	Tip                 string
}

type dot struct {
	Pen          pen
	X, Y, Radius float64
	Tip          string
}

// A whisker is a confidence interval.
type whisker struct{ X1, Y1, X2, Y2 float64 }

type label struct {
	X, Y         float64
	Anchor, Text string
}

// A key is an entry of the legend: a line if its pen has Dashes, and otherwise a patch.
type key struct {
	Pen          pen
	Name, Detail string
}

type point struct{ x, y float64 }

const plotHeight = 200

func (c *chart) addLine(p pen, points []point) {
	var path strings.Builder
	for _, at := range points {
		fmt.Fprintf(&path, "%.4g,%.4g ", c.X.at(at.x), 100-c.Y.at(at.y))
	}
	c.Lines = append(c.Lines, line{p, path.String()})
}

// barChart has a lane for each of several bars, whose caption stands above it and so takes no width.
func barChart(title string, x axis, lanes int) chart {
	return chart{Title: title, X: x, Height: 42 * lanes}
}

// addLane captions a lane, and returns the top and height of its bar.
func (c *chart) addLane(lane, lanes int, caption string) (top, height float64) {
	share := 100 / float64(lanes)
	c.Labels = append(c.Labels, label{1, share * (float64(lane) + 0.36), "start", caption})
	return share * (float64(lane) + 0.46), share * 0.38
}
