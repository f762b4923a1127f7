package blockdir

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// minMemoryLimit is where collection hurries. Otherwise the garbage of a large checkpoint doubles the task's size.
const minMemoryLimit = 34 << 20

// limitMemory sets the limit now and after each collection. A very large store, or one whose files cannot
// grow, needs more than the least, and the task would then do little but collect.
func limitMemory() {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetMemoryLimit(max(minMemoryLimit, int64(live[0].Value.Uint64()/3*4)))
	runtime.AddCleanup(new(*byte), func(struct{}) { limitMemory() }, struct{}{})
}
