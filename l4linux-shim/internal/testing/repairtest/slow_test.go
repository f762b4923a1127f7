package repairtest

import (
	"bytes"
	"runtime"
	"sync"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

// repairSlowly is a repair of the names during which some reads take so long that a commit comes due.
// It returns the disk as a kill would have left it after each of those checkpoints.
//
// To wait for the fs server's own timer would take seconds. So a slow read asks for the commit, and
// lasts until that waits for the repair's current step. The checkpoint then falls right after that step.
func (d *disk) repairSlowly(v volume, isSlow func() bool) (repairs fsproto.Repairs, interrupted []*disk) {
	syncer, err := v.Root.Capability().Derive(ipc.ReadWrite, "")
	expect.NoError(d.t, err)
	defer syncer.Close()
	var syncing sync.Mutex
	d.setHooks(hooks{
		beforeRead: func(block) {
			if !isSlow() || !syncing.TryLock() {
				return
			}
			done := make(chan struct{})
			go func() {
				defer syncing.Unlock()
				defer close(done)
				if err := syncer.Call(fsproto.OpSync, nil, nil); err != nil {
					d.t.Error(err)
				}
			}()
			awaitCommitOr(done)
		},
		afterCheckpoint: func() {
			after := d.killed()
			d.mu.Lock()
			defer d.mu.Unlock()
			interrupted = append(interrupted, after)
		},
	})
	repairs = v.repairNames()
	syncing.Lock()
	defer syncing.Unlock()
	d.setHooks(hooks{})
	return repairs, interrupted
}

var stacks = make([]byte, 1<<20)

// awaitCommitOr returns once a goroutine waits to keep writers out. No test of this package runs beside another.
func awaitCommitOr(done <-chan struct{}) {
	for limit := time.After(time.Second); ; {
		select {
		case <-done:
			return
		case <-limit: // the read has been slow all the same
			return
		case <-time.After(50 * time.Microsecond):
			if bytes.Contains(stacks[:runtime.Stack(stacks, true)], []byte("[sync.RWMutex.Lock")) {
				return
			}
		}
	}
}
