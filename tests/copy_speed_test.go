package tests

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// BenchmarkPuttingGosSourceTreeAgain reports medians of whole commands. Listing the top directory shows what unlocking alone takes.
func BenchmarkPuttingGosSourceTreeAgain(b *testing.B) {
	tree := filepath.Join(strings.TrimSpace(goCommand(b, ".", "env", "GOROOT")), "src")
	var first, again, skipping, unlocking []float64
	for b.Loop() {
		f := newFixture(b)
		measure := func(seconds *[]float64, arguments ...string) {
			began := time.Now()
			run(b, 0, f.command(arguments...))
			*seconds = append(*seconds, time.Since(began).Seconds())
		}
		measure(&first, "put", f.Store, tree, "/src")
		measure(&again, "put", f.Store, tree, "/src")
		measure(&skipping, "put", f.Store, tree, "/src", "--skip-unchanged")
		measure(&unlocking, "ls", f.Store, "/")
	}
	median := func(seconds []float64) float64 { return slices.Sorted(slices.Values(seconds))[len(seconds)/2] }
	b.ReportMetric(median(first), "first-s")
	b.ReportMetric(median(unlocking), "unlocking-s")
	b.ReportMetric(median(again)/median(first), "again/first")
	b.ReportMetric(median(skipping)/median(first), "skipping/first")
	b.ReportMetric((median(skipping)-median(unlocking))/(median(first)-median(unlocking)), "unlocked-skipping/first")
}
