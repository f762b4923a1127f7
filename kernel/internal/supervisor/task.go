package supervisor

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/internal/sandbox"
)

// A task is one run of a program.
type task struct {
	control.Task
	owner       *guest         // nil for the system's own tasks
	image       *sandbox.Image // kept open only for a restart
	inputs      []control.File // also kept for a restart; each run gets copies
	log         *taskLog       // all runs share its limit
	measurement [sha256.Size]byte
	process     *exec.Cmd
	started     time.Time
	earlyExits  int                 // how many runs in a row have exited early before this one
	roots       map[string]*ipc.Cap // by service

	// The records of grants outlast the task. So what the task passed on, such as a mapping with unwritten pages, stays
	// usable and stays revocable.
	issuedMu sync.Mutex
	issued   map[string]issuedGrant

	isStopping atomic.Bool // the supervisor has asked the task to stop
	isReplaced atomic.Bool // the supervisor has killed the task in order to run it again
	killReason atomic.Pointer[string]
	ended      chan struct{} // closed after any successor has taken its place
	exit       control.Exit  // valid once ended is closed
}

func newTask(spec control.Task) *task {
	return &task{Task: spec, log: &taskLog{name: spec.Name, out: os.Stderr}, roots: map[string]*ipc.Cap{}, issued: map[string]issuedGrant{}, ended: make(chan struct{})}
}

func (s *supervisor) start(spec *control.Task, owner *guest) error {
	s.starting.Lock()
	defer s.starting.Unlock()
	t := newTask(*spec)
	t.owner = owner
	if err := s.load(t); err != nil {
		t.release()
		return fmt.Errorf("task %s: %w", t.Name, err)
	}
	err := s.launch(t, func() {
		if s.tasks = append(s.tasks, t); s.stopping || owner != nil && owner.gone {
			t.isStopping.Store(true)
			t.kill("started during shutdown")
		}
	})
	if err != nil || !t.Restart {
		t.image.Close()
		for _, input := range t.inputs {
			input.FD.Close()
		}
	}
	return err
}

func (s *supervisor) load(t *task) (err error) {
	if _, err := s.named(t.Name); err == nil || slices.ContainsFunc(t.Services(), func(service string) bool { return s.provider(service) != nil }) {
		return errors.New("another task has this name, or provides the same service")
	}
	if t.Restart && (len(t.Services()) != 1 || t.owner != nil) {
		return errors.New("only a server that provides exactly one service, and that no guest has started, can be restarted")
	}
	if t.image, err = sandbox.Load(t.Binary); err == nil && t.Restart {
		t.inputs, t.Files = t.Files, nil
	}
	return err
}

// launch runs t, and calls enter under the supervisor's lock to put it among the tasks.
func (s *supervisor) launch(t *task, enter func()) error {
	if err := s.spawn(t); err != nil {
		t.release()
		return err
	}
	timer, err := watchMemory(t.process.Process.Pid)
	if err != nil {
		t.kill("could not be held to its memory quota: " + err.Error())
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	enter()
	go s.reap(t, timer)
	return nil
}

func (s *supervisor) spawn(t *task) (err error) {
	t.measurement = t.image.Measurement
	for _, input := range t.inputs {
		if input.FD, err = input.FD.Dup(); err != nil {
			return err
		}
		t.Files = append(t.Files, input)
	}
	for i, service := range t.Services() {
		client, server, err := ipc.Pair()
		if err != nil {
			return err
		}
		name := ipc.RootName
		if service != t.Provides {
			name = ipc.FurtherRootName(i)
		}
		t.Files = append(t.Files, control.File{Name: name, FD: server})
		if t.roots[service], err = ipc.Adopt(client); err != nil {
			return err
		}
	}
	for i := range t.Grants {
		if err := s.addGrant(t, &t.Grants[i]); err != nil {
			return err
		}
	}
	t.started = time.Now()
	t.process, err = sandbox.Spawn(t.Task, t.image, t.log, s.confine)
	if t.Files = nil; err != nil {
		return fmt.Errorf("task %s: %w", t.Name, err)
	}
	return nil
}

// release closes the descriptors and capabilities of a task that will not run any more.
func (t *task) release() {
	for _, file := range t.Files {
		file.FD.Close()
	}
	t.issuedMu.Lock()
	defer t.issuedMu.Unlock()
	for _, issued := range t.issued {
		issued.parent.Close()
	}
	for _, root := range t.roots {
		root.Close()
	}
}

func (s *supervisor) reap(t *task, timer cpuTimer) {
	_ = t.process.Wait() // ProcessState says all
	timer.delete()
	if status := t.process.ProcessState.Sys().(syscall.WaitStatus); status.Signaled() {
		t.exit.Signal = status.Signal()
	} else {
		t.exit.Status = status.ExitStatus()
	}
	if reason := t.killReason.Load(); reason != nil && t.exit.Signal == syscall.SIGKILL {
		t.exit.Reason = *reason
	}
	if !t.isStopping.Load() && !t.isReplaced.Load() {
		if t.Provides != "" || t.exit.Signal != 0 { // an app's exit status is its own business
			fmt.Fprintf(os.Stderr, "tfs: task %s %v\n", t.Name, t.exit)
		}
		if t.Restart {
			s.restart(t)
		}
	}
	close(t.ended)
}

func (t *task) running() bool {
	select {
	case <-t.ended:
		return false
	default:
		return true
	}
}

func (t *task) kill(reason string) {
	t.killReason.CompareAndSwap(nil, &reason)
	_ = t.process.Process.Kill() // fails only if it has ended
}

// stop asks t to end, and kills it after its StopTimeout. The supervisor stops a server by closing its root descriptor,
// and an app by SIGTERM.
func (t *task) stop() {
	t.isStopping.Store(true)
	if t.Provides != "" {
		t.roots[t.Provides].Close()
	} else {
		_ = t.process.Process.Signal(syscall.SIGTERM) // fails only if it has ended
	}
	if t.endsWithin(t.StopTimeout) {
		return
	}
	// An untrusted server can be stuck in the kernel for as long as its storage is.
	if t.kill(fmt.Sprintf("did not stop within %v", t.StopTimeout)); t.Trusted || t.Provides == "" {
		<-t.ended
	} else {
		t.endsWithin(exitTimeout)
	}
}

// endsWithin waits in steps, so that time in which the whole system is stopped hardly counts.
func (t *task) endsWithin(timeout time.Duration) bool {
	const steps = 16
	for range steps {
		select {
		case <-t.ended:
			return true
		case <-time.After(timeout / steps):
		}
	}
	return false
}
