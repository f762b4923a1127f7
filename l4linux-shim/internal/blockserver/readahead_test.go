package blockserver

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// foreseen returns the share of reads that lay inside an earlier guess.
func foreseen(reads blockproto.Extents) float64 {
	r := &readAhead{guesses: make(chan blockproto.Extent, 64)}
	var guesses blockproto.Extents
	hits := 0
	for _, read := range reads {
		if slices.ContainsFunc(guesses, func(g blockproto.Extent) bool {
			return g.Container == read.Container && g.Start <= read.Start && read.Start < g.End
		}) {
			hits++
		}
		for r.observe(read); len(r.guesses) > 0; {
			guesses = append(guesses, <-r.guesses)
		}
	}
	return float64(hits) / float64(len(reads))
}

func TestReadAheadFollowsPatternsAndOnlyThose(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for name, pattern := range map[string]struct {
		read     func(i int) (container, start, blocks int)
		min, max float64
	}{
		"stream":          {func(i int) (int, int, int) { return 5, i*64 + i/2, 64 }, 0.95, 1},
		"two streams":     {func(i int) (int, int, int) { return 5 + i%2, i / 2 * 16, 16 }, 0.95, 1},
		"stride":          {func(i int) (int, int, int) { return 5, i*100 + i*100/128, 1 }, 0.9, 1},
		"backwards":       {func(i int) (int, int, int) { return 5, 100_000 - i*50, 4 }, 0.9, 1},
		"file after file": {func(i int) (int, int, int) { return 10 + i + i/7, 0, 2 }, 0.9, 1},
		"random blocks":   {func(int) (int, int, int) { return 5, random.IntN(1 << 20), 1 }, 0, 0.01},
		"random files":    {func(int) (int, int, int) { return random.IntN(1 << 20), 0, 1 }, 0, 0.01},
	} {
		var reads blockproto.Extents
		for i := range 500 {
			container, start, blocks := pattern.read(i)
			reads = append(reads, blockproto.Extent{
				Container: blockproto.Container(container), Start: blockproto.Position(start), End: blockproto.Position(start + blocks),
			})
		}
		if share := foreseen(reads); share < pattern.min || share > pattern.max {
			t.Errorf("%s: %.0f%% of the reads were foreseen", name, 100*share)
		}
	}
}
