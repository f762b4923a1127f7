// Package retention decides which of a series of snapshots or backups to keep.
//
// Whoever prunes trusts it to select what may be removed. It only computes, so it has no peer, and it may import only
// the standard library.
//
// Unsupported: This package can be imported only because the backup server and the tfs command share it. Its recorded
// names keep working, but new programs should use the --keep flags of 'tfs snapshot create' and 'tfs backup prune'
// instead.
package retention

import (
	"fmt"
	"slices"
	"time"
)

// Rules say what to keep. Last keeps that many of the newest items. Each other field keeps the newest item of that many
// periods, and counts only the periods that have an item.
type Rules struct{ Last, Hourly, Daily, Weekly, Monthly, Yearly int }

// HasPeriods reports whether the rules need to know times.
func (r Rules) HasPeriods() bool { return r != Rules{Last: r.Last} }

// Keeps takes the times of a series, oldest first, and reports which items to keep. It counts periods in each time's
// own zone, and a zero time lies in no period. The newest item is always kept.
func (r Rules) Keeps(times []time.Time) []bool {
	kept := make([]bool, len(times))
	for i := max(len(times)-max(r.Last, 1), 0); i < len(times); i++ {
		kept[i] = true
	}
	keep := func(count int, periodOf func(time.Time) string) {
		seen := map[string]bool{}
		for i, t := range slices.Backward(times) {
			if len(seen) >= count {
				break
			}
			if period := periodOf(t); !t.IsZero() && !seen[period] {
				seen[period], kept[i] = true, true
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
