package report

import (
	"math"
	"strconv"
)

// fit returns the unit in which value reads best, and what to divide by for it.
func (u Unit) fit(value float64) (Unit, float64) {
	switch {
	case u != Nanoseconds || value < 1e3:
		return u, 1
	case value < 1e6:
		return "µs", 1e3
	case value < 1e9:
		return "ms", 1e6
	}
	return "s", 1e9
}

// format writes a value with the unit that fits it.
func (u Unit) format(value float64) string {
	unit, divisor := u.fit(value)
	return figure(value/divisor) + " " + string(unit)
}

// figure keeps at least three significant digits, and never uses an exponent.
func figure(value float64) string {
	decimals := 0
	if value != 0 && finite(value) {
		decimals = min(max(2-int(math.Floor(math.Log10(math.Abs(value)))), 0), 9)
	}
	return strconv.FormatFloat(value, 'f', decimals, 64)
}

// exact writes a number for a program to read.
func exact(value float64) string { return strconv.FormatFloat(value, 'f', -1, 64) }

// finite is false for the rate of a transfer that was too quick for the clock.
func finite(value float64) bool { return !math.IsNaN(value) && !math.IsInf(value, 0) }
