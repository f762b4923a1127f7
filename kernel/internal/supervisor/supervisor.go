// Package supervisor starts, wires, watches and stops tasks. It keeps the root capability of every service, and is on
// no data path.
//
// Every task trusts it with everything. It trusts the holder of its control capability, and no task. Of this module, it
// may import only ipc and packages under kernel.
package supervisor

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"sync"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
)

const controlAllowance = 16

type supervisor struct {
	confine  bool
	starting sync.Mutex // one start at a time, so that names stay unique
	// replacing admits one restart that was asked for.
	replacing sync.Mutex

	mu       sync.Mutex
	tasks    []*task // in the order of their start
	stopping bool
}

// Serve runs a supervisor until its control capability is closed.
func Serve(root ipc.FD, confine bool) {
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // a closed log must not end the system
	s := &supervisor{confine: confine}
	s.enforceMemoryQuotas()
	ipc.Serve(root, s, controlAllowance).Wait()
}

func (s *supervisor) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case control.OpStart:
		return ipc.Handle(call, func(spec *control.Task) (ipc.Message, error) { return nil, s.start(spec, nil) })
	case control.OpGrant:
		return ipc.Handle(call, s.grantToCaller)
	case control.OpRevoke:
		return ipc.Handle(call, s.revoke)
	case control.OpShutdown:
		return nil, s.shutdown()
	case control.OpTasks:
		return s.list(), nil
	case control.OpWait:
		return ipc.Handle(call, s.wait)
	case control.OpRestart:
		return ipc.Handle(call, s.replaceNamed)
	}
	return nil, ipc.ErrUnknownOp
}

func (s *supervisor) Narrow(selector string) (ipc.Object, error) {
	switch selector {
	case "":
		return s, nil
	case control.GuestSelector:
		return &guest{supervisor: s}, nil
	}
	return nil, ipc.ErrNoParts
}

func (*supervisor) Close() {}

func (s *supervisor) snapshot() []*task {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.tasks)
}

func (s *supervisor) find(matches func(*task) bool) *task {
	tasks := s.snapshot()
	if i := slices.IndexFunc(tasks, matches); i >= 0 {
		return tasks[i]
	}
	return nil
}

func (s *supervisor) named(name string) (*task, error) {
	if t := s.find(func(t *task) bool { return t.Name == name }); t != nil {
		return t, nil
	}
	return nil, fmt.Errorf("no task is named %q", name)
}

func (s *supervisor) provider(service string) *task {
	return s.find(func(t *task) bool { return t.roots[service] != nil })
}

func (s *supervisor) list() *control.TaskList {
	var list control.TaskList
	for _, t := range s.snapshot() {
		list = append(list, control.TaskInfo{
			Name: t.Name, PID: t.process.Process.Pid, Trusted: t.Trusted, Running: t.running(), Measurement: t.measurement,
		})
	}
	return &list
}

func (s *supervisor) wait(name *control.Name) (ipc.Message, error) {
	tasks := slices.DeleteFunc(s.snapshot(), func(t *task) bool { return name.Task != control.AnyTask && name.Task != t.Name })
	if len(tasks) == 0 {
		return nil, fmt.Errorf("no task is named %q", name.Task)
	}
	exits := make(chan control.Exit, len(tasks))
	for _, t := range tasks {
		go func() {
			<-t.ended
			exits <- t.exit
		}()
	}
	return new(<-exits), nil
}

func (s *supervisor) shutdown() error {
	s.mu.Lock()
	s.stopping = true
	s.mu.Unlock()
	return s.stopAll(s.snapshot())
}

// stopAll goes backwards, because a task can only depend on those before it.
func (s *supervisor) stopAll(tasks []*task) error {
	var failures []error
	for _, t := range slices.Backward(tasks) {
		for next := t; next != nil; next = s.find(func(other *task) bool { return other.Name == t.Name && other != t }) {
			t = next // it may be restarted meanwhile
			t.stop()
		}
		if t.Trusted && t.Provides != "" && t.exit.Code() != 0 {
			failures = append(failures, fmt.Errorf("task %s %v", t.Name, t.exit))
		}
	}
	return errors.Join(failures...)
}
