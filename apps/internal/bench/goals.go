package bench

import (
	"math"

	"github.com/trustedfs/trustedfs/apps/internal/report"
)

// cost is a row's median time, or for a rate the time of all its bytes. It is NaN if there is no such row.
func (b *bench) cost(name, subject string) float64 {
	switch row := b.Find(name, subject); {
	case row == nil:
		return math.NaN()
	case row.Unit == report.Rate:
		return 1 / row.Mean
	default:
		return row.Median
	}
}

func (b *bench) atMost(bound float64, what string, value float64) {
	if !math.IsNaN(value) {
		b.Goals = append(b.Goals, report.Goal{What: what, Value: value, Bound: bound, Met: value <= bound})
	}
}

// judge adds the goals whose rows were all measured.
func (b *bench) judge() {
	const ours = "split"
	ratio := func(name, subject, other string) float64 { return b.cost(name, subject) / b.cost(name, other) }
	b.atMost(1, "empty call / socket round trip", ratio("ipc.call", "tfs", "socketpair"))
	const peer = "gocryptfs"
	b.atMost(1.5, "random fault / gocryptfs", ratio("fault.random", ours, peer))
	b.atMost(1, "random fault, fused / gocryptfs", ratio("fault.random", "fused", peer))
	b.atMost(0.8, "touching a mapping in order: time / gocryptfs", ratio("fault.sequential", ours, peer))
	b.atMost(0.6, "cold open / gocryptfs", ratio("open.cold", ours, peer))
	b.atMost(0.1, "warm open / gocryptfs", ratio("open.warm", ours, peer))
	b.atMost(2, "warm open / socket round trip", b.cost("open.warm", ours)/b.cost("ipc.call", "socketpair"))
	product := 1.0
	for _, row := range mountWorkloads {
		b.atMost(1, row+": time / gocryptfs", ratio(row, ours, peer))
		product *= ratio(row, ours, peer)
	}
	b.atMost(0.67, "mount: time / gocryptfs, geometric mean", math.Pow(product, 1/float64(len(mountWorkloads))))
	b.atMost(1, "tfs put / cp -a and sync", ratio("put.tree", ours, "cp"))
	b.atMost(2, "overwrite and Sync / native", ratio("sync.overwrite", ours, native))
}
