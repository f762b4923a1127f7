package blockserver

import (
	"cmp"
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// idleDelay is how long the store must be left alone after a checkpoint for cleaning up to begin.
const idleDelay = 100 * time.Millisecond

// commit makes a transaction or a checkpoint durable, with all writes before it.
func (s *store) commit(r record) error {
	if !r.fits(len(r.payload)) || s.journal.file == nil && r.kind != kindCheckpoint {
		return syscall.EINVAL
	}
	// New blocks come before the record that needs them. Under delayed
	// allocation, nothing less says that they are there.
	if err := s.synced(s.containers.sync()); err != nil {
		return err
	}
	if s.journal.file == nil {
		return s.restartJournal(r.payload)
	}
	if err := s.hold([]record{r}); err != nil {
		return err
	}
	s.journal.prepareForMore()
	clear(s.boundaries)
	return s.synced(s.journal.sync())
}

// synced takes the result of a sync. After a failure all calls are EIO, even if the cause was a lack of room.
func (s *store) synced(err error) error {
	if err != nil {
		s.broken.Store(new(ipc.Explain(syscall.EIO, "syncing: "+err.Error())))
	}
	return err
}

func (s *store) checkpoint(payload []byte, last bool) error {
	overdue := s.journal.checkpoints > 1 // the store has not been idle since the one before
	if r := (record{kind: kindCheckpoint, payload: payload}); !s.journal.endsIn(r) {
		if err := s.commit(r); err != nil {
			return err
		}
	}
	if last || overdue {
		s.cleanUp()
	} else {
		s.cleanUpWhenIdle()
	}
	return nil
}

func (s *store) cleanUpWhenIdle() {
	if s.idle != nil {
		s.idle.Stop()
	}
	s.idle = time.AfterFunc(idleDelay, func() {
		_ = s.change(func() error { // a store that is broken or closed needs none
			s.cleanUp()
			return nil
		})
	})
}

// cleanUp carries out what is held, if the journal ends in a checkpoint. If there
// is no room for that, the journal goes on answering, and the next checkpoint tries again.
func (s *store) cleanUp() {
	if s.journal.end != s.journal.checkpointEnd || s.journal.checkpoints == 1 || len(s.boundaries) > 0 || s.staysFrozen() {
		return
	}
	failed := s.carryOutHeld()
	if failed != nil { // a later discard may have made room for it
		failed = s.carryOutHeld()
	}
	if s.synced(s.containers.sync()) == nil && failed == nil {
		_ = s.restartJournal(s.journal.checkpoint)
	}
}

// carryOutHeld goes on after a failure, and returns the first.
func (s *store) carryOutHeld() (failed error) {
	isGone := func(container blockproto.Container) bool {
		_, emptied := s.journal.emptied[container]
		return emptied && s.journal.blocks[container] == nil
	}
	failed = s.containers.removeAll(slices.DeleteFunc(slices.Sorted(maps.Keys(s.journal.emptied)), func(c blockproto.Container) bool { return !isGone(c) }))
	err := s.journal.replay(func(r record) {
		if !isGone(r.Container) {
			failed = cmp.Or(failed, s.carryOut(r))
		}
	})
	return cmp.Or(err, failed)
}

// restartJournal replaces the journal by one that holds only checkpoint.
func (s *store) restartJournal(checkpoint []byte) error {
	fresh, err := createJournal(s.files, checkpoint)
	if err != nil {
		return err
	}
	s.view.Lock()
	s.journal.close()
	s.journal = fresh
	s.view.Unlock()
	// Were the old journal to come back, its discards would take later blocks.
	return s.synced(s.files.SyncDir("."))
}
