package tests

import (
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// BenchmarkPuttingGosSourceTreeAgain times whole commands, with the passphrase. Skipping must take under a third of the first time.
func BenchmarkPuttingGosSourceTreeAgain(b *testing.B) {
	tree := filepath.Join(strings.TrimSpace(goCommand(b, ".", "env", "GOROOT")), "src")
	var first, again, skipping time.Duration
	for b.Loop() {
		f := newFixture(b)
		timed := func(flags ...string) time.Duration {
			began := time.Now()
			run(b, 0, f.command(append([]string{"put", f.Store, tree, "/src"}, flags...)...))
			return time.Since(began)
		}
		first, again, skipping = first+timed(), again+timed(), skipping+timed("--skip-unchanged")
	}
	b.ReportMetric(first.Seconds()/float64(b.N), "first-s")
	b.ReportMetric(again.Seconds()/first.Seconds(), "again/first")
	if b.ReportMetric(skipping.Seconds()/first.Seconds(), "skipping/first"); 3*skipping >= first {
		b.Errorf("skipping has taken %v, and the first time %v", skipping, first)
	}
}
