package bucket

import (
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlySilenceEndsAnAttempt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var all atomic.Uint64
		ctx, stop := withIdleTimeout(time.Second, &all)
		body := countedBody{io.NopCloser(strings.NewReader(strings.Repeat("x", 100))), ctx.Value(progressKey{}).(*progress)}
		for range 100 {
			time.Sleep(800 * time.Millisecond)
			if _, err := body.Read(make([]byte, 1)); err != nil || ctx.Err() != nil {
				t.Fatal("a slow line counts as silent: ", err)
			}
		}
		time.Sleep(1200 * time.Millisecond)
		if !stop() || all.Load() != 100 {
			t.Error("a silent line goes on, after ", all.Load(), " bytes")
		}
	})
}
