package bucket

import (
	"context"
	"errors"
	"io"
	"sync/atomic"
	"time"
)

var errIdleTimeout = errors.New("the service does not answer")

// A progress counts the bytes of one attempt, and adds them to the bucket's total.
type progress struct {
	own atomic.Uint64
	all *atomic.Uint64
}

// progressKey is the context key of a request's [progress].
type progressKey struct{}

// withIdleTimeout returns a context that ends once no byte has been transferred for limit. It counts in steps, so that time in
// which the process is stopped hardly counts. The function stop reports whether the time-out has ended the context.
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

// A countedBody counts the bytes of a request or a response.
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
