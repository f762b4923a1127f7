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

func (b *bench) atLeast(bound float64, what string, value float64) {
	if !math.IsNaN(value) {
		b.Goals = append(b.Goals, report.Goal{What: what, Value: value, Bound: bound, AtLeast: true, Met: value >= bound})
	}
}

// judge adds the goals whose rows were all measured.
func (b *bench) judge() {
	const ours = "split"
	ratio := func(name, subject, other string) float64 { return b.cost(name, subject) / b.cost(name, other) }
	b.atMost(1, "empty call / socket round trip", ratio("ipc.call", "tfs", "socketpair"))
	b.atMost(4, "random fault / bare-uffd", ratio("fault.random", ours, "bare-uffd"))
	b.atMost(3, "random fault, fused / bare-uffd", ratio("fault.random", "fused", "bare-uffd"))
	b.atMost(1, "random fault / gocryptfs", ratio("fault.random", ours, "gocryptfs"))
	b.atLeast(0.25, "sequential mapped read / the cipher's rate", ratio("fault.sequential", "aead", ours))
	b.atMost(2, "warm open / socket round trip", b.cost("open.warm", ours)/b.cost("ipc.call", "socketpair"))
	steps, product := []string{"mount.write", "mount.read", "mount.untar", "mount.list", "mount.read-all", "mount.remove"}, 1.0
	for _, step := range steps {
		b.atMost(1, step+": time / the faster of gocryptfs and securefs", max(ratio(step, ours, "gocryptfs"), ratio(step, ours, "securefs")))
		product *= ratio(step, "gocryptfs", ours)
	}
	b.atLeast(2, "mount: speed / gocryptfs, geometric mean", math.Pow(product, 1/float64(len(steps))))
	b.atMost(1, "tfs put / cp -a and sync", ratio("put.tree", ours, "cp"))
	b.atMost(2, "overwrite and Sync / native", ratio("sync.overwrite", ours, native))
}
