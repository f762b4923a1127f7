package report

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
)

// The pens of an exploration's dots.
var (
	fullPen    = pen{Colour: "#0072b2"}
	minimalPen = pen{Colour: "#009e73"}
	keyedPen   = pen{Colour: "#d55e00"}
	frontPen   = pen{Colour: "#1a1a1a", Dashes: "none"}
	budgetPen  = pen{Colour: "#cc79a7", Dashes: "6 4"}
)

// frontOf returns the indexes of the points that have none to their lower left, from the left.
func frontOf(points []point) (front []int) {
	order := make([]int, len(points))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(a, b int) int {
		return cmp.Or(cmp.Compare(points[a].x, points[b].x), cmp.Compare(points[a].y, points[b].y))
	})
	for _, i := range order {
		if len(front) == 0 || points[i].y < points[front[len(front)-1]].y {
			front = append(front, i)
		}
	}
	return front
}

func (e *Exploration) frontChart(name, what string, lines func(Trusted) int) []chart {
	c, placements, points := e.scatter(name, what, lines)
	if len(points) == 0 {
		return nil
	}
	c.Legend = []key{{Pen: fullPen, Name: "full servers"}, {Pen: minimalPen, Name: "minimal servers"}, {Pen: keyedPen, Name: "the app holds the keys"}, {Pen: frontPen, Name: "Pareto front"}}
	numbers := make([]int, len(points))
	for i, at := range points {
		numbers[i] = slices.IndexFunc(e.Configurations, func(other Configuration) bool { return other.Placement == placements[i] })
		p := fullPen
		if configuration := e.Configurations[numbers[i]]; configuration.AppHoldsKeys {
			p = keyedPen
		} else if slices.Contains(configuration.Arguments, "--minimal") {
			p = minimalPen
		}
		c.Dots = append(c.Dots, dot{p, c.X.at(at.x), 100 - c.Y.at(at.y), 4, fmt.Sprintf("%d %s: %.0f lines, %s", numbers[i]+1, placements[i], at.x, Nanoseconds.format(at.y))})
	}
	var steps []point
	var dots []dot
	var names []string
	for _, i := range frontOf(points) {
		if len(steps) > 0 {
			steps = append(steps, point{points[i].x, steps[len(steps)-1].y})
		}
		steps, dots, names = append(steps, points[i]), append(dots, c.Dots[i]), append(names, strconv.Itoa(numbers[i]+1))
	}
	c.addLine(frontPen, append(steps, point{c.X.high, steps[len(steps)-1].y}))
	c.nameDots(dots, names, outsideFront)
	for _, budget := range e.Budgets {
		if limit := float64(budget.Limit); budget.Row == name && limit >= c.Y.low && limit <= c.Y.high {
			c.addLine(budgetPen, []point{{0, limit}, {c.X.high, limit}})
			c.Legend = append(c.Legend, key{budgetPen, "budget", budget.Limit.String()})
		}
	}
	return []chart{c}
}
