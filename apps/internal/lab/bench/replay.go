package bench

import (
	"os"

	"github.com/trustedfs/trustedfs/apps/internal/lab/report"
	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
	"github.com/trustedfs/trustedfs/apps/system"
)

func (b *bench) replay() {
	b.note("replay: one sandboxed app takes the recorded steps one after the other, on a new volume with cold trusted caches; 'total' ends with a Sync. " +
		"The first transfer of a file includes opening or mapping it. A placement that cannot map files reads and writes in place of paging.")
	for range b.repeats(1, 3) {
		for _, placement := range b.compared(system.Placements()...) {
			if !b.wants(b.nameOf(placement)) {
				continue
			}
			v := b.newVolume().under(placement)
			b.run(v, workload.Job{Name: workload.PrepareReplay, Input: b.Recording})
			result := b.run(v, workload.Job{Name: workload.Replay, Input: b.Recording})
			b.Add("replay.total", v.name(), report.Nanoseconds, result.Samples...)
			for _, verb := range workload.Verbs {
				b.Add("replay."+string(verb), v.name(), report.Nanoseconds, result.ByStep[string(verb)]...)
			}
			b.fail(os.RemoveAll(v.home))
		}
	}
}
