package trace

import (
	"fmt"
	"math/bits"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
)

// A drawn histogram has a column for each of these buckets, and the outer two take all beyond.
// Each label of the axis begins over the bucket that begins at about its time.
const (
	firstDrawn, lastDrawn = 8, 32
	axis                  = "   1µs  32µs 1ms  32ms 1s"
)

// Table returns the report for people.
func (r *Report) Table() string {
	var out strings.Builder
	fmt.Fprintf(&out, "volume %s, %.1f s, from %s\n", text.Escape(r.Volume), r.Seconds, r.Source.phrase())
	if r.LostEvents > 0 {
		fmt.Fprintf(&out, "The operations lack %s that came too fast.\n", text.Count(r.LostEvents, "event"))
	}
	if len(r.Rows)+len(r.Operations) == 0 {
		return out.String() + "Nothing was counted: the volume was idle, or its manifest gives no task the input \"timers\".\n"
	}
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	var section string
	for i, row := range slices.Concat(r.Operations, r.Rows) {
		heading, label := "stage", row.Name
		if i < len(r.Operations) {
			heading = "operations of " + text.Escape(row.Task)
		} else if row.Task != "" {
			heading, label = row.Name, fmt.Sprint(text.Quote(row.Task), " ", row.PID)
		}
		if heading != section {
			section = heading
			fmt.Fprintf(table, "%s\tCOUNT\tMEAN\tMEDIAN\tP99\t%s\n", strings.ToUpper(heading), axis)
		}
		fmt.Fprintf(table, "  %s\t%d\t%s\t<%s\t<%s\t%s\n", label, row.Count,
			brief(row.Total/time.Duration(row.Count)), brief(row.Median), brief(row.P99), draw(row.Buckets))
	}
	_ = table.Flush() // a Builder cannot fail
	return out.String()
}

func draw(buckets []Bucket) string {
	var columns [lastDrawn - firstDrawn + 1]uint64
	for _, bucket := range buckets {
		columns[min(max(bits.TrailingZeros64(uint64(bucket.Below)), firstDrawn), lastDrawn)-firstDrawn] += bucket.Count
	}
	bars, highest := []rune(" ▁▂▃▄▅▆▇█"), slices.Max(columns[:])
	var drawn strings.Builder
	for _, count := range columns {
		drawn.WriteRune(bars[(count*uint64(len(bars)-1)+highest-1)/highest]) // rounded up, so that one outlier shows
	}
	return strings.TrimRight(drawn.String(), " ")
}

// brief keeps two or three digits.
func brief(d time.Duration) string {
	value, unit := float64(d), 0
	for ; value >= 1000 && unit < 3; unit++ {
		value /= 1000
	}
	decimals := 0
	if value < 10 && unit > 0 {
		decimals = 1
	}
	return strconv.FormatFloat(value, 'f', decimals, 64) + [...]string{"ns", "µs", "ms", "s"}[unit]
}
