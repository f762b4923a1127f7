package view

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

const (
	// maxKeptPages is how much may be written while a commit is arriving.
	maxKeptPages = 128 << 20 / blockSize
	// deliveryTime is how long changes go on while the share does not verify, since a sync client may be delivering a commit.
	deliveryTime   = time.Minute
	defaultTimeout = 10 * time.Minute
)

var errSilent = fmt.Errorf("%w: the storage does not answer", syscall.EIO)

// A changeKind says what a change may do while nothing can be committed.
type changeKind uint8

const (
	ordinary changeKind = iota
	// renaming is a change that may make a directory small enough to commit.
	renaming
	// alwaysAdmitted is a change that commits by itself, or a removal, which may remove what cannot be committed.
	alwaysAdmitted
)

// A monitor holds the health. It has a lock of its own, since the share's is held while the storage is silent.
type monitor struct {
	mu       sync.Mutex
	health   fsproto.Health
	isSilent bool
	observer func()
}

func (m *monitor) current() fsproto.Health {
	health := m.health
	if m.isSilent && health.State != fsproto.Failed {
		health.State, health.Cause, health.Blocks = fsproto.Waiting, cmp.Or(health.Cause, errSilent), true
	}
	return health
}

// change runs edit, and tells the observer unless only the counts have changed.
func (m *monitor) change(edit func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	before := m.current()
	edit()
	after := m.current()
	hasChanged := before.State != after.State || before.Blocks != after.Blocks || after.Cause != nil && before.Cause.Error() != after.Cause.Error()
	if hasChanged && m.observer != nil {
		m.observer()
	}
}

// Health implements [volume.Volume].
func (s *Share) Health() fsproto.Health {
	s.monitor.mu.Lock()
	defer s.monitor.mu.Unlock()
	return s.monitor.current()
}

// ObserveHealth implements [volume.Volume].
func (s *Share) ObserveHealth(observer func()) {
	s.monitor.change(func() { s.monitor.observer = observer })
}

// Admit implements [volume.Volume].
func (s *Share) Admit() error {
	if !s.Mode.Writes() {
		return syscall.EROFS
	}
	return s.view(func() error { return s.admit(ordinary) })
}

// synchronize commits if there is anything to commit, and otherwise merges others' commits.
func (s *Share) synchronize() (err error) {
	if s.origin = 0; s.isDirty() {
		err = s.commit(nil)
	} else {
		err = s.refresh()
	}
	s.noteOutcome(err)
	return err
}

// noteOutcome takes the result of an attempt to store this member's changes.
func (s *Share) noteOutcome(err error) {
	if s.failure == nil {
		s.failedAt = time.Now()
	}
	s.failure = err
	s.publishHealth(0)
}

// publishHealth updates the health. It adds changes to the count of unsaved changes, unless all are committed.
func (s *Share) publishHealth(changes uint64) {
	health := &s.monitor.health
	s.monitor.change(func() {
		switch health.Cause = cmp.Or(s.broken, s.failure); {
		case health.Cause == nil:
			health.State = fsproto.Healthy
		case s.broken != nil || len(s.zones) == 0:
			health.State = fsproto.Failed
		default:
			health.State = fsproto.Waiting
		}
		if s.lost != nil { // the loss may concern any commit of this process
			health.Unsaved, health.SavedAt = max(health.Unsaved, 1), s.openedAt
		} else if !s.isDirty() && !s.isInDoubt {
			health.Unsaved, health.SavedAt = 0, now()
		} else {
			health.Unsaved = max(health.Unsaved+changes, 1)
		}
	})
}

// admit lets a change proceed once there is room for it, and the storage is not known to refuse commits.
func (s *Share) admit(kind changeKind) error {
	if s.failure != nil {
		isArriving := errors.Is(s.failure, ipc.ErrIntegrity) || errors.Is(s.failure, ipc.ErrFreshness)
		isKept := isArriving && time.Since(s.failedAt) < deliveryTime && s.checkStorage() == nil
		if kind == alwaysAdmitted || kind == renaming && errors.Is(s.failure, errDirectoryFull) || isKept && s.dirtyPages < maxKeptPages {
			return nil
		}
		if err := s.synchronize(); err != nil {
			return fmt.Errorf("the share cannot commit: %w", err)
		}
	}
	if s.dirtyPages <= maxDirtyPages {
		return nil
	}
	err := s.writeBack()
	if err != nil {
		s.noteOutcome(err)
	}
	return err
}

var errDirectoryFull = volume.Limit(syscall.ENOSPC, "the directory has too many files for a share; move or remove some")
