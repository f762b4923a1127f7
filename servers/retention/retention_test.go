package retention

import (
	"strings"
	"testing"
	"time"
)

func TestEachRuleKeepsTheNewestOfItsPeriods(t *testing.T) {
	days := strings.Fields("2026-01-10 2026-01-31 unknown 2026-02-27 2026-03-01 2026-03-02 2026-03-08 2026-03-09 2026-03-09")
	times := make([]time.Time, len(days))
	for i, day := range days {
		times[i], _ = time.Parse(time.DateOnly, day)
	}
	for rules, want := range map[Rules]string{
		{}: "........x", {Last: 3}: "......xxx", {Daily: 3}: ".....xx.x", {Weekly: 3}: "....x.x.x",
		{Monthly: 9}: ".x.x....x", {Last: 2, Monthly: 2}: "...x...xx", {Last: 99}: "xxxxxxxxx",
	} {
		got := ""
		for _, isKept := range rules.Keeps(times) {
			got += map[bool]string{true: "x", false: "."}[isKept]
		}
		if got != want {
			t.Errorf("%+v keeps %s, want %s", rules, got, want)
		}
	}
}
