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

// A server that keeps dying young is restarted ever more slowly, and then given up.
const (
	shortLife     = 100 * time.Millisecond // a hundred times that if it was not killed, since a busy host starts it slowly
	maxShortLives = 20
	backOff       = 10 * time.Millisecond
)

// successorOf returns a task that will run the same measured bytes in place of dead.
func successorOf(dead *task) *task {
	dead.abandon()
	t := newTask(dead.Task)
	t.image, t.inputs, t.log = dead.image, dead.inputs, dead.log
	return t
}

func (s *supervisor) launchInPlaceOf(dead, t *task) error {
	return s.launch(t, func() { s.tasks[slices.Index(s.tasks, dead)] = t })
}

func (s *supervisor) restart(dead *task) {
	t := successorOf(dead)
	if lived := time.Since(dead.started); lived < shortLife || dead.exit.Signal != syscall.SIGKILL && lived < 100*shortLife {
		t.shortLives = dead.shortLives + 1
	}
	err := fmt.Errorf("it has died young %d times in a row", maxShortLives)
	if t.shortLives < maxShortLives {
		time.Sleep(time.Duration(t.shortLives) * backOff)
		err = s.launchInPlaceOf(dead, t)
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "tfs: task %s is not restarted: %v\n", t.Name, err)
	} else {
		fmt.Fprintf(os.Stderr, "tfs: task %s was restarted\n", t.Name)
	}
}

// replace leaves a server running that is not the run failed. It opens the server's
// directories anew by their paths, and so finds a disk that was mounted again.
func (s *supervisor) replace(failed *task) error {
	if failed.Trusted || !failed.Restart {
		return fmt.Errorf("task %s cannot be restarted on request: %w", failed.Name, syscall.ENOSYS)
	}
	s.replacing.Lock()
	defer s.replacing.Unlock()
	failed.isReplaced.Store(true)
	if failed.kill("had failed its client"); !failed.endsWithin(untrustedPatience) {
		return fmt.Errorf("task %s is stuck in a call to its storage", failed.Name)
	}
	current := s.provider(failed.Provides)
	if current.running() || current.asked.Load() || s.provider(failed.Provides) != current { // it may just have been restarted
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

// lendPatiently tries again for as long as the server is replaced under it.
func (s *supervisor) lendPatiently(t *task, grant *control.Grant) (ipc.FD, error) {
	for attempt := 1; ; attempt++ {
		server := s.provider(grant.Service)
		granted, err := s.lend(t, grant)
		if err == nil || attempt == maxShortLives || s.provider(grant.Service) == server {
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
	r.holder.lending.Lock()
	defer r.holder.lending.Unlock()
	lent := r.holder.loans[r.grant.Name]
	lent.server = cmp.Or(lent.server, r.holder) // its own service, the first time
	// A server with inputs may have held what it had acknowledged, and only those who replace it send that again.
	if lent.revoked || call.Op == ipc.OpRenew && len(lent.server.inputs) > 0 {
		return nil, ipc.ErrGone
	}
	if call.Op == ipc.OpReplace {
		if err := r.supervisor.replace(lent.server); err != nil {
			return nil, err
		}
	}
	granted, err := r.supervisor.lendPatiently(r.holder, r.grant)
	return &granted, err
}

func (renewal) Narrow(string) (ipc.Object, error) { return nil, ipc.ErrNoParts }

func (renewal) Close() {}
