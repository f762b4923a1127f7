package versions

import (
	"slices"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

func TestASeriesIsANameWithoutItsNumberOrTime(t *testing.T) {
	for name, want := range map[string]string{
		"auto-2030-01-31T17-00-00Z": "auto", "auto-2030-01-31T17-00-00Z-2": "auto", "s12": "s", "nightly_7": "nightly",
		"before-restore-2030-01-31T17-00-00Z": "before-restore", "v2-final": "v2-final", "TZ": "TZ", "2030-01-31": "",
	} {
		if got := seriesOf(name); got != want {
			t.Errorf("%s is of the series %q", name, got)
		}
	}
}

func TestEachRuleKeepsTheNewestOfItsPeriods(t *testing.T) {
	start := time.Date(2030, 1, 1, 0, 30, 0, 0, time.Local)
	all := fsproto.Snapshots{{Name: "wedding", Taken: fsproto.TimeOf(start)}}
	for hour := range 24 * 40 {
		taken := start.Add(time.Duration(hour) * time.Hour)
		all = append(all, fsproto.Snapshot{Name: taken.Format("auto-01-02T15"), Taken: fsproto.TimeOf(taken)})
	}
	for rules, want := range map[string][]string{
		"2":                          {"auto-02-09T22", "auto-02-09T23"},
		"hourly=2,daily=2,monthly=5": {"auto-01-31T23", "auto-02-08T23", "auto-02-09T22", "auto-02-09T23"},
		"weekly=2,yearly=1":          {"auto-02-03T23", "auto-02-09T23"},
	} {
		var keep Keep
		if err := keep.UnmarshalText([]byte(rules)); err != nil {
			t.Fatal(err)
		}
		var kept []string
		surplus := keep.Surplus(all, all[len(all)-1].Name)
		for _, s := range all {
			if !slices.Contains(surplus, s.Name) {
				kept = append(kept, s.Name)
			}
		}
		if !slices.Equal(kept, append([]string{"wedding"}, want...)) {
			t.Errorf("%s keeps %q", rules, kept)
		}
	}
	for _, rules := range []string{"", "0", "-1", "daily", "daily=1,daily=2", "often=3"} {
		if new(Keep).UnmarshalText([]byte(rules)) == nil {
			t.Errorf("%q was accepted", rules)
		}
	}
}
