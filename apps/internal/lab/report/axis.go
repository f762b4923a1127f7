package report

import (
	"math"
	"strconv"
)

// An axis maps values to per cent of a chart's width or height.
type axis struct {
	Label     string
	Ticks     []tick
	low, high float64
	log       bool
}

type tick struct {
	At    float64
	Label string // empty for a minor tick
}

// at puts what lies outside, such as zero on a log axis, on the nearer edge.
func (a axis) at(value float64) float64 {
	if math.IsNaN(value) {
		return 0
	}
	value = min(max(value, a.low), a.high)
	share := (value - a.low) / (a.high - a.low)
	if a.log {
		share = math.Log(value/a.low) / math.Log(a.high/a.low)
	}
	return math.Round(share*1e4) / 100
}

// linearAxis runs from zero to a round number, in at most five steps.
func linearAxis(what string, unit Unit, high float64) axis {
	if high <= 0 || !finite(high) {
		high = 1
	}
	step := math.Pow(10, math.Floor(math.Log10(high/5)))
	for _, factor := range []float64{1, 2, 5, 10} {
		if step*factor*5 >= high {
			step *= factor
			break
		}
	}
	steps := math.Ceil(high / step)
	shown, by := unit.fit(high)
	a := axis{Label: what + " (" + string(shown) + ")", high: steps * step}
	for i := range int(steps) + 1 {
		value := float64(i) * step
		a.Ticks = append(a.Ticks, tick{a.at(value), strconv.FormatFloat(value/by, 'g', 6, 64)})
	}
	return a
}

// logAxis covers whole decades, and labels no more of them than fit a narrow window.
func logAxis(what string, unit Unit, low, high float64) axis {
	first := int(math.Floor(math.Log10(max(low, 1))))
	last := max(int(math.Ceil(math.Log10(max(high, 1)))), first+1)
	a := axis{Label: what + " (log scale)", low: math.Pow10(first), high: math.Pow10(last), log: true}
	every := (last-first)/6 + 1
	for decade := first; decade <= last; decade++ {
		for digit := 1; digit < 10 && (digit == 1 || decade < last); digit++ {
			value := float64(digit) * math.Pow10(decade)
			t := tick{At: a.at(value)}
			if digit == 1 && (decade-first)%every == 0 || last-first <= 2 && (digit == 2 || digit == 5) {
				shown, by := unit.fit(value)
				if t.Label = exact(value / by); unit == Nanoseconds {
					t.Label += " " + string(shown)
				}
			}
			a.Ticks = append(a.Ticks, t)
		}
	}
	return a
}
