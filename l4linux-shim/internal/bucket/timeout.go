package bucket

import (
	"context"
	"errors"
	"io"
	"sync/atomic"
	"time"
)

var errIdleTimeout = errors.New("the service does not answer")

// A progress counts the bytes of one attempt, and adds them to those of all.
type progress struct {
	own atomic.Uint64
	all *atomic.Uint64
}

// progressKey is that of a request's context under which it has its [progress].
type progressKey struct{}

// withIdleTimeout returns a context that ends once no byte has moved for limit. It counts in steps, so
// that time in which the process is stopped hardly counts. Stop reports whether the context has ended so.
func withIdleTimeout(limit time.Duration, all *atomic.Uint64) (ctx context.Context, stop func() bool) {
	const steps = 8
	transferred := &progress{all: all}
	ctx, cancel := context.WithCancelCause(context.WithValue(context.Background(), progressKey{}, transferred))
	go func() {
		for seen, idle := uint64(0), 0; idle < steps; idle++ {
			select {
			case <-ctx.Done():
				return
			case <-time.After(limit / steps):
			}
			if now := transferred.own.Load(); now != seen {
				seen, idle = now, -1
			}
		}
		cancel(errIdleTimeout)
	}()
	return ctx, func() bool {
		cancel(nil)
		return errors.Is(context.Cause(ctx), errIdleTimeout)
	}
}

// A countedBody is that of a request or of a response.
type countedBody struct {
	io.ReadCloser
	*progress
}

func (b countedBody) Read(into []byte) (int, error) {
	n, err := b.ReadCloser.Read(into)
	b.own.Add(uint64(n))
	b.all.Add(uint64(n))
	return n, err
}
