package bench

import (
	"math"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/lab/report"
)

var millisecond = report.Exactly(float64(time.Millisecond))

// cost is NaN if there is no such row.
func (b *bench) cost(name, subject string) report.Estimate {
	if row := b.Find(name, subject); row != nil {
		return row.Cost()
	}
	return report.Exactly(math.NaN())
}

func (b *bench) atMost(bound float64, what string, e report.Estimate) {
	if !math.IsNaN(e.Value) {
		b.AddGoal(what, e, bound)
	}
}

func (b *bench) countAtMost(bound float64, what string, counted float64) {
	b.atMost(bound, what, report.Exactly(counted))
}

// judge adds the goals whose rows were all measured.
func (b *bench) judge() {
	const ours = "split"
	ratio := func(name, subject, other string) report.Estimate {
		return b.cost(name, subject).Over(b.cost(name, other))
	}
	b.atMost(1, "empty call / socket round trip", ratio("ipc.call", "tfs", "socketpair"))
	const peer = "gocryptfs"
	b.atMost(1.5, "random fault / gocryptfs", ratio("fault.random", ours, peer))
	b.atMost(1, "random fault, fused / gocryptfs", ratio("fault.random", "fused", peer))
	b.atMost(0.8, "touching a mapping in order: time / gocryptfs", ratio("fault.sequential", ours, peer))
	b.atMost(0.6, "cold open / gocryptfs", ratio("open.cold", ours, peer))
	b.atMost(0.1, "warm open / gocryptfs", ratio("open.warm", ours, peer))
	b.atMost(2, "warm open / socket round trip", b.cost("open.warm", ours).Over(b.cost("ipc.call", "socketpair")))
	var ratios []report.Estimate
	for _, row := range mountWorkloads {
		b.atMost(1, row+": time / gocryptfs", ratio(row, ours, peer))
		ratios = append(ratios, ratio(row, ours, peer))
	}
	b.atMost(0.67, "mount: time / gocryptfs, geometric mean", report.GeometricMean(ratios))
	b.atMost(1, "tfs put / cp -a and sync", ratio("put.tree", ours, "cp"))
	b.atMost(2, "overwrite and Sync / native", ratio("sync.overwrite", ours, native))
}
