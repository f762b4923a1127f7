package supervisor

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
)

// A server that keeps exiting soon after its start is restarted ever more slowly, and then not at all.
const (
	minUptime     = 100 * time.Millisecond // a hundred times as long if the server was not killed, since a busy host starts it slowly
	maxEarlyExits = 20
	backOff       = 10 * time.Millisecond
)

// successorOf returns a task that will run the same measured bytes in place of dead.
func successorOf(dead *task) *task {
	dead.release()
	t := newTask(dead.Task)
	t.image, t.inputs, t.log = dead.image, dead.inputs, dead.log
	return t
}

func (s *supervisor) launchInPlaceOf(dead, t *task) error {
	return s.launch(t, func() { s.tasks[slices.Index(s.tasks, dead)] = t })
}

func (s *supervisor) restart(dead *task) {
	t := successorOf(dead)
	if lived := time.Since(dead.started); lived < minUptime || dead.exit.Signal != syscall.SIGKILL && lived < 100*minUptime {
		t.earlyExits = dead.earlyExits + 1
	}
	err := fmt.Errorf("it has ended soon after its start %d times in a row", maxEarlyExits)
	if t.earlyExits < maxEarlyExits {
		time.Sleep(time.Duration(t.earlyExits) * backOff)
		err = s.launchInPlaceOf(dead, t)
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "tfs: task %s is not restarted: %v\n", t.Name, err)
	} else {
		fmt.Fprintf(os.Stderr, "tfs: task %s was restarted\n", t.Name)
	}
}

// replace makes sure that a new run of the server has taken the place of failed. The new run opens the server's
// directories anew by their paths, and so finds a disk that was mounted again.
func (s *supervisor) replace(failed *task) error {
	if failed.Trusted || !failed.Restart {
		return fmt.Errorf("task %s cannot be restarted on request: %w", failed.Name, syscall.ENOSYS)
	}
	s.replacing.Lock()
	defer s.replacing.Unlock()
	failed.isReplaced.Store(true)
	if failed.kill("had failed, and a client asked to replace it"); !failed.endsWithin(untrustedTimeout) {
		return fmt.Errorf("task %s is stuck in a call to its storage", failed.Name)
	}
	current := s.provider(failed.Provides)
	if current.running() || current.isStopping.Load() || s.provider(failed.Provides) != current { // it may just have been restarted
		return nil
	}
	return s.launchInPlaceOf(current, successorOf(current))
}

func (s *supervisor) replaceNamed(name *control.Name) (ipc.Message, error) {
	t, err := s.named(name.Task)
	if err != nil {
		return nil, err
	}
	return nil, s.replace(t)
}

// issueWithRetry tries again for as long as the server is replaced during the attempt.
func (s *supervisor) issueWithRetry(t *task, grant *control.Grant) (ipc.FD, error) {
	for attempt := 1; ; attempt++ {
		server := s.provider(grant.Service)
		granted, err := s.issue(t, grant)
		if err == nil || attempt == maxEarlyExits || s.provider(grant.Service) == server {
			return granted, err
		}
	}
}

// A renewal gives one task one of its grants again.
type renewal struct {
	supervisor *supervisor
	holder     *task
	grant      *control.Grant
}

func (r renewal) Invoke(call *ipc.Call) (ipc.Message, error) {
	if call.Op != ipc.OpRenew && (call.Op != ipc.OpReplace || r.holder.Provides == "") { // no app may kill a server
		return nil, ipc.ErrUnknownOp
	}
	r.holder.issuedMu.Lock()
	defer r.holder.issuedMu.Unlock()
	issued := r.holder.issued[r.grant.Name]
	issued.server = cmp.Or(issued.server, r.holder) // the first request for a task's own service has no record yet
	// A server with inputs may have lost what it had acknowledged, and only a client that asks to replace it sends that
	// data again.
	if issued.revoked || call.Op == ipc.OpRenew && len(issued.server.inputs) > 0 {
		return nil, ipc.ErrGone
	}
	if call.Op == ipc.OpReplace {
		if err := r.supervisor.replace(issued.server); err != nil {
			return nil, err
		}
	}
	granted, err := r.supervisor.issueWithRetry(r.holder, r.grant)
	return &granted, err
}

func (renewal) Narrow(string) (ipc.Object, error) { return nil, ipc.ErrNoParts }

func (renewal) Close() {}
