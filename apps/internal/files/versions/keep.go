package versions

import (
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/retention"
)

// A Keep says which snapshots of a series to keep.
type Keep retention.Rules

var errKeep = errors.New("write a number of at least 1, or a list such as last=4,hourly=24,daily=30,weekly=8,monthly=12,yearly=2")

// UnmarshalText takes a plain number for last=N.
func (k *Keep) UnmarshalText(written []byte) error {
	*k = Keep{}
	counts := map[string]*int{"last": &k.Last, "hourly": &k.Hourly, "daily": &k.Daily, "weekly": &k.Weekly, "monthly": &k.Monthly, "yearly": &k.Yearly}
	for rule := range strings.SplitSeq(string(written), ",") {
		period, number, hasPeriod := strings.Cut(rule, "=")
		if !hasPeriod {
			period, number = "last", rule
		}
		count, err := strconv.Atoi(number)
		if err != nil || count < 1 || counts[period] == nil || *counts[period] > 0 {
			return errKeep
		}
		*counts[period] = count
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
	series := slices.DeleteFunc(slices.Clone(all), func(s fsproto.Snapshot) bool { return seriesOf(s.Name) != seriesOf(newest) })
	times := make([]time.Time, len(series))
	for i, s := range series {
		times[i] = s.Taken.Time()
	}
	for i, isKept := range slices.Backward(retention.Rules(k).Keeps(times)) {
		if !isKept && series[i].Name != newest {
			surplus = append(surplus, series[i].Name)
		}
	}
	return surplus
}
