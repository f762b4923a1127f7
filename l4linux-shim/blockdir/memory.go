package blockdir

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// minMemoryLimit is the lowest soft limit of the heap. Without a limit, the garbage of a large checkpoint doubles the task's
// size.
const minMemoryLimit = 34 << 20

// limitMemory sets the soft limit now and after each garbage collection. A very large store, or a store whose files cannot
// grow, needs more than [minMemoryLimit], and under a fixed limit the task would do little but collect.
func limitMemory() {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetMemoryLimit(max(minMemoryLimit, int64(live[0].Value.Uint64()/3*4)))
	runtime.AddCleanup(new(*byte), func(struct{}) { limitMemory() }, struct{}{})
}
