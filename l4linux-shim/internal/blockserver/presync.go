package blockserver

import (
	"errors"
	"sync"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
)

// presyncBytes is how much may be written before a sync starts of itself. It is a quarter of what the fs server writes between two commits.
const presyncBytes = 4 << 20

// A presync syncs beside the writes, so that little is left for the commit, which makes writers wait.
type presync struct {
	running sync.Mutex
	failed  error // guarded by running; Linux reports a lost write only once
	written int64
}

// wrote follows each write, and never waits.
func (c *containers) wrote(p piece) {
	if c.presync.written += p.length; c.presync.written < presyncBytes || !c.presync.running.TryLock() {
		return
	}
	c.presync.written = 0
	go func(many bool) {
		defer c.presync.running.Unlock()
		var err error
		if many {
			err = c.files.SyncAll()
		} else {
			err = ignoreMissing(c.use(p.segment, vfs.ReadWrite, vfs.File.Sync))
		}
		if c.presync.failed == nil && !errors.Is(err, errors.ErrUnsupported) {
			c.presync.failed = err
		}
	}(len(c.dirtyFiles) > manyFiles)
}

// finish waits for the sync that is under way, and returns the first failure of any.
func (p *presync) finish() error {
	p.running.Lock()
	defer p.running.Unlock()
	p.written = 0
	return p.failed
}
