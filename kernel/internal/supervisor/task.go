package supervisor

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/internal/sandbox"
)

type task struct {
	control.Task
	measurement [sha256.Size]byte
	process     *exec.Cmd
	root        *ipc.Cap // of its service, if it provides one
	// Loans outlast the task: what it passed on, such as a mapping with
	// unwritten pages, stays usable and stays revocable.
	loans map[string]loan

	asked      atomic.Bool // to stop
	killReason atomic.Pointer[string]
	ended      chan struct{}
	exit       control.Exit // valid once ended is closed
}

func (s *supervisor) start(spec *control.Task) (ipc.Message, error) {
	s.starting.Lock()
	defer s.starting.Unlock()
	t := &task{Task: *spec, loans: map[string]loan{}, ended: make(chan struct{})}
	if err := s.launch(t); err != nil {
		t.abandon()
		return nil, err
	}
	timer, err := watchMemory(t.process.Process.Pid)
	if err != nil {
		t.kill("could not be held to its memory quota: " + err.Error())
	}
	go t.reap(timer)

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.tasks = append(s.tasks, t); s.stopping {
		t.kill("started during shutdown")
	}
	return nil, nil
}

func (s *supervisor) launch(t *task) error {
	if _, err := s.named(t.Name); err == nil || s.provider(t.Provides) != nil {
		return fmt.Errorf("task %s: its name or its service is taken", t.Name)
	}
	image, err := sandbox.Load(t.Binary)
	if err != nil {
		return fmt.Errorf("task %s: %w", t.Name, err)
	}
	defer image.Close()
	t.measurement = image.Measurement

	for i := range t.Grants {
		if err := s.lend(t, &t.Grants[i]); err != nil {
			return err
		}
	}
	if t.Provides != "" {
		client, server, err := ipc.Pair()
		if err != nil {
			return err
		}
		t.Files = append(t.Files, control.File{Name: ipc.RootName, FD: server})
		if t.root, err = ipc.Adopt(client); err != nil {
			return err
		}
	}
	t.process, err = sandbox.Spawn(t.Task, image, &taskLog{name: t.Name, out: os.Stderr}, s.confine)
	if t.Files = nil; err != nil {
		return fmt.Errorf("task %s: %w", t.Name, err)
	}
	return nil
}

// abandon releases what a task that never ran was to have.
func (t *task) abandon() {
	for _, file := range t.Files {
		file.FD.Close()
	}
	for _, lent := range t.loans {
		lent.lender.Close()
	}
	if t.root != nil {
		t.root.Close()
	}
}

func (t *task) reap(timer cpuTimer) {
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
	// An app's exit status is its own business.
	if !t.asked.Load() && (t.root != nil || t.exit.Signal != 0) {
		fmt.Fprintf(os.Stderr, "tfs: task %s %v\n", t.Name, t.exit)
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

// stop asks t to end: a server by closing its root, an app by SIGTERM.
func (t *task) stop() {
	t.asked.Store(true)
	if t.root != nil {
		t.root.Close()
	} else {
		_ = t.process.Process.Signal(syscall.SIGTERM) // fails only if it has ended
	}
	select {
	case <-t.ended:
	case <-time.After(t.StopTimeout):
		t.kill(fmt.Sprintf("did not stop within %v", t.StopTimeout))
		<-t.ended
	}
}
