package objects

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/internal/silence"
)

// replacePause is the least time between two replacements of the task.
const replacePause = time.Second

// A server is the task that serves a store, and its successors.
type server struct {
	root  atomic.Pointer[ipc.Cap] // is replaced under the lock
	watch silence.Watch

	mu       sync.Mutex
	run      int   // counts the tasks
	failure  error // the failure of the current task
	isUsable bool  // the task can still be used, although it has failed a call

	renewal    *ipc.Cap // nil if the task cannot be replaced
	marker     string
	replacedAt time.Time
}

// ReplaceOnFailure makes the store replace a task that dies or fails. The new task opens the storage anew, and is used
// only if it finds the object named witness. So nothing is written below a mount point whose disk is absent. A draft
// ends with its task, and so does [Store.Lock].
func (s *Store) ReplaceOnFailure(renewal *ipc.Cap, witness string) {
	s.server.mu.Lock()
	defer s.server.mu.Unlock()
	s.server.renewal, s.server.marker = renewal, witness
}

// isDue reports whether the task should be replaced now. The caller must hold the lock.
func (s *server) isDue() bool { return s.failure != nil && time.Since(s.replacedAt) > replacePause }

func (s *server) isDueForReplacing() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.isDue()
}

// connect attaches c to the current task.
func (s *server) connect(c *channel) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.isDue() {
		s.failure = sanitize(s.replace(c))
		s.isUsable, s.replacedAt = s.failure == nil, time.Now()
	}
	switch {
	case s.failure != nil && !s.isUsable:
		return s.failure
	case c.server != nil && c.run == s.run:
		return nil
	}
	return s.noteFailure(c.attach(s))
}

func (s *server) replace(c *channel) error {
	root, err := ipc.Replace(s.renewal)
	if err != nil {
		return ipc.Explain(syscall.EIO, err.Error()) // a missing directory is no missing object
	}
	s.root.Swap(root).Close()
	s.run++
	if err = c.attach(s); err == nil {
		err = s.callInTime(c, OpRead, &ReadRequest{Name: s.marker}, new(Size))
	}
	if errors.Is(err, syscall.ENOENT) {
		return ipc.Explain(syscall.EIO, fmt.Sprintf("%s is missing, as if the disk were not mounted", s.marker))
	}
	return err
}

// noteFailure marks the task for replacement, unless err is only a refusal or a missing object. The caller must hold
// the lock.
func (s *server) noteFailure(err error) error {
	if err = sanitize(err); s.renewal != nil && (errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EROFS)) {
		s.failure = err
	}
	return err
}

// call makes a call that does not depend on earlier calls, and so can be repeated with a new task.
func (s *server) call(c *channel, op ipc.Op, request, reply ipc.Message) (err error) {
	for range 2 {
		if err = s.connect(c); err == nil {
			err = s.callSameTask(c, op, request, reply)
		}
		if err == nil || !s.isDueForReplacing() {
			break
		}
	}
	return err
}

// callSameTask makes a call to the task that served the channel's last call.
func (s *server) callSameTask(c *channel, op ipc.Op, request, reply ipc.Message) error {
	err := s.callInTime(c, op, request, reply)
	if err == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if c.run != s.run {
		return sanitize(err)
	}
	return s.noteFailure(err)
}

func (s *server) callInTime(c *channel, op ipc.Op, request, reply ipc.Message) error {
	switch {
	case s.watch.OnStall == nil: // see [Store.LimitSilence]
		return c.server.CallWithin(s.watch.Timeout, op, request, reply)
	case op&ipc.NeedsWrite != 0:
		return s.watch.Call(c.server, silence.SyncTimeouts, op, request, reply)
	}
	return s.watch.Call(c.server, 1, op, request, reply)
}
