// Package retention decides which of a series of snapshots or backups to keep.
package retention

import (
	"fmt"
	"slices"
	"time"
)

// Rules keep the last so many, and for each kind of period the newest one in so many periods that have any.
type Rules struct{ Last, Hourly, Daily, Weekly, Monthly, Yearly int }

// HasPeriods reports whether the rules need to know times.
func (r Rules) HasPeriods() bool { return r != Rules{Last: r.Last} }

// Keeps takes the times of a series, oldest first, and counts periods in their zones. A zero time lies in no period. The newest is always kept.
func (r Rules) Keeps(times []time.Time) []bool {
	kept := make([]bool, len(times))
	for i := max(len(times)-max(r.Last, 1), 0); i < len(times); i++ {
		kept[i] = true
	}
	keep := func(count int, periodOf func(time.Time) string) {
		seen := map[string]bool{}
		for i, t := range slices.Backward(times) {
			if len(seen) < count && !t.IsZero() && !seen[periodOf(t)] {
				seen[periodOf(t)], kept[i] = true, true
			}
		}
	}
	keep(r.Hourly, func(t time.Time) string { return t.Format("2006-01-02 15 -0700") })
	keep(r.Daily, func(t time.Time) string { return t.Format(time.DateOnly) })
	keep(r.Weekly, func(t time.Time) string { return fmt.Sprint(t.ISOWeek()) })
	keep(r.Monthly, func(t time.Time) string { return t.Format("2006-01") })
	keep(r.Yearly, func(t time.Time) string { return t.Format("2006") })
	return kept
}
