package blockdir

import (
	"runtime"
	"runtime/debug"
	"testing"
	"time"
)

func TestTheMemoryLimitFollowsWhatIsLive(t *testing.T) {
	await := func(what string, holds func(limit int64) bool) {
		for deadline := time.Now().Add(time.Minute); !holds(debug.SetMemoryLimit(-1)); runtime.GC() {
			if time.Now().After(deadline) {
				t.Fatalf("the limit is %d, and not %s", debug.SetMemoryLimit(-1), what)
			}
		}
	}
	limitMemory()
	live := make([]byte, 2*minMemoryLimit)
	await("above what is live", func(limit int64) bool { return limit > 2*minMemoryLimit })
	runtime.KeepAlive(live)
	await("the least again", func(limit int64) bool { return limit == minMemoryLimit })
}
