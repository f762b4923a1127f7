package versions

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A Keep says which snapshots of a series to keep: for each kind of period, the newest one in so many periods that have any.
type Keep map[string]int

const keepLast = "last"

// periodOf names the period that a time lies in.
var periodOf = map[string]func(time.Time) string{
	"hourly":  func(t time.Time) string { return t.Format("2006-01-02 15 -0700") },
	"daily":   func(t time.Time) string { return t.Format(time.DateOnly) },
	"weekly":  func(t time.Time) string { return fmt.Sprint(t.ISOWeek()) },
	"monthly": func(t time.Time) string { return t.Format("2006-01") },
	"yearly":  func(t time.Time) string { return t.Format("2006") },
}

var errKeep = errors.New("write a number of at least 1, or a list such as last=4,hourly=24,daily=30,weekly=8,monthly=12,yearly=2")

// UnmarshalText takes a plain number for last=N.
func (k *Keep) UnmarshalText(written []byte) error {
	*k = Keep{}
	for rule := range strings.SplitSeq(string(written), ",") {
		period, number, hasPeriod := strings.Cut(rule, "=")
		if !hasPeriod {
			period, number = keepLast, rule
		}
		count, err := strconv.Atoi(number)
		if err != nil || count < 1 || (*k)[period] > 0 || period != keepLast && periodOf[period] == nil {
			return errKeep
		}
		(*k)[period] = count
	}
	return nil
}

// counter matches the number, date or time at the end of a name.
var counter = regexp.MustCompile(`[-_:. ]*[0-9]([-_:. 0-9]|[0-9][TZ])*Z?$`)

func seriesOf(name string) string {
	name, _, _ = CutConflictSuffix(name)
	return counter.ReplaceAllString(name, "")
}

// Surplus returns the names in the series of the newest snapshot that no rule keeps.
func (k Keep) Surplus(all fsproto.Snapshots, newest string) (surplus []string) {
	seen := map[string][]string{}
	for _, s := range slices.Backward(all) {
		if seriesOf(s.Name) != seriesOf(newest) {
			continue
		}
		isKept := s.Name == newest
		for kind, count := range k {
			period := s.Name
			if kind != keepLast {
				period = periodOf[kind](s.Taken.Time())
			}
			if len(seen[kind]) < count && !slices.Contains(seen[kind], period) {
				seen[kind], isKept = append(seen[kind], period), true
			}
		}
		if !isKept {
			surplus = append(surplus, s.Name)
		}
	}
	return surplus
}
