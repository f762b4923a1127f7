package objectserver

import (
	"errors"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/objects"
	"github.com/trustedfs/trustedfs/tests/expect"
)

// A slowBackend answers a read once it has been asked for its activity more often than a time-out allows.
type slowBackend struct {
	Backend
	isAtWork bool
	asked    atomic.Uint64
	answer   chan struct{}
}

func (b *slowBackend) Read(*objects.ReadRequest, []byte) (int64, error) {
	<-b.answer
	return 0, nil
}

func (b *slowBackend) Activity() uint64 {
	asked := b.asked.Add(1)
	if asked == 24 {
		close(b.answer)
	}
	if b.isAtWork {
		return asked
	}
	return 1
}

func TestOnlySilentStorageTimesOut(t *testing.T) {
	t.Parallel()
	for isAtWork, want := range map[bool]error{true: nil, false: syscall.EIO} {
		backend, stalls := &slowBackend{isAtWork: isAtWork, answer: make(chan struct{})}, 0
		root, ended := serve(func(root ipc.FD) error {
			Serve(root, backend)
			return nil
		})
		store := expect.Must(objects.Connect(root))
		store.LimitSilence(2*time.Second, func(bool) { stalls++ })
		if _, err := store.ReadSmall("name"); !errors.Is(err, want) || !isAtWork && stalls != 2 {
			t.Errorf("storage that is at work: %v; got %v, and %d reports of a stall", isAtWork, err, stalls)
		}
		if !isAtWork {
			close(backend.answer)
		}
		store.Close()
		expect.Must(0, <-ended)
	}
}
