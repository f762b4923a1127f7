// Package boot starts a supervisor and drives it through the protocol of package control.
//
// It runs unconfined in the process that owns the system. That process trusts it, and it trusts the supervisor. The
// supervisor links none of it. Of this module, it may import only ipc and kernel/control.
package boot

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"sync"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
)

// Options says how to start a supervisor.
type Options struct {
	Supervisor string // path of tfs-kernel
	NoSandbox  bool

	// Stdin, Stdout and Stderr go to the tasks that ask for the standard streams. Stderr also takes the supervisor's
	// reports and the other tasks' output.
	Stdin, Stdout, Stderr *os.File
}

// A System is a running supervisor. If this process ends without calling
// [System.Shutdown], every task is killed at once.
type System struct {
	owner      *ipc.Cap
	supervisor *exec.Cmd   // nil for a guest
	streams    [3]*os.File // of a guest
	shutdown   func() error
}

// New starts a supervisor with no tasks.
func New(options Options) (*System, error) {
	client, server, err := ipc.Pair()
	if err != nil {
		return nil, err
	}
	root := os.NewFile(uintptr(server), "control")
	defer root.Close()
	s := &System{supervisor: exec.Command(options.Supervisor)}
	if s.owner, err = ipc.Adopt(client); err != nil {
		return nil, err
	}
	if options.NoSandbox {
		s.supervisor.Args = append(s.supervisor.Args, control.NoSandboxFlag)
	}
	s.supervisor.Stdin, s.supervisor.Stdout, s.supervisor.Stderr = options.Stdin, options.Stdout, options.Stderr
	s.supervisor.ExtraFiles = []*os.File{root}
	s.supervisor.Env = []string{ipc.InheritEntry(3, ipc.RootName)}
	// Ctrl-C must reach only the command, which then shuts down in order.
	s.supervisor.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := s.supervisor.Start(); err != nil {
		s.owner.Close()
		return nil, fmt.Errorf("starting the supervisor: %w", err)
	}
	s.shutdown = sync.OnceValue(s.stop)
	return s, nil
}

// Invite returns a capability with which another process can [Join] the system.
func (s *System) Invite() (*ipc.Cap, error) { return s.owner.Derive(ipc.All, control.GuestSelector) }

// Join uses a capability from [System.Invite] to work as a guest in another process's system. The tasks that the guest
// starts get the given streams and end with the guest. [System.Shutdown] stops only those tasks.
func Join(invitation *ipc.Cap, stdin, stdout, stderr *os.File) *System {
	s := &System{owner: invitation, streams: [3]*os.File{stdin, stdout, stderr}}
	s.shutdown = sync.OnceValue(s.stop)
	return s
}

// IsGuest reports whether another process runs the supervisor.
func (s *System) IsGuest() bool { return s.supervisor == nil }

// PID returns the supervisor's process id, or 0 to a guest.
func (s *System) PID() int {
	if s.IsGuest() {
		return 0
	}
	return s.supervisor.Process.Pid
}

// SetStreams gives a task these standard streams, where they are not nil.
func SetStreams(t *control.Task, streams [3]*os.File) error {
	for i, stream := range streams {
		if stream == nil {
			continue
		}
		fd, err := ipc.FD(stream.Fd()).Dup()
		if err != nil {
			return err
		}
		t.Files = append(t.Files, control.File{Name: control.StreamNames[i], FD: fd})
	}
	return nil
}

// call uses a new capability each time, so that Shutdown can interrupt a call that waits.
func (s *System) call(op ipc.Op, request, reply ipc.Message) error {
	own, err := s.owner.Derive(ipc.All, "")
	if err != nil {
		return fmt.Errorf("supervisor: %w", err)
	}
	defer own.Close()
	return own.Call(op, request, reply)
}

// Start starts tasks in order. A task has started once its program runs, which is after the services that it is granted
// have answered. Start takes over the tasks' Files.
func (s *System) Start(tasks ...control.Task) error {
	for i := range tasks {
		var err error
		if s.IsGuest() && tasks[i].Streams {
			tasks[i].Streams, err = false, SetStreams(&tasks[i], s.streams)
		}
		if err == nil {
			err = s.call(control.OpStart, &tasks[i], nil)
		}
		if err != nil {
			for _, unstarted := range tasks[i+1:] {
				for _, file := range unstarted.Files {
					file.FD.Close()
				}
			}
			return err
		}
	}
	return nil
}

// Grant returns a capability of a service to the caller.
func (s *System) Grant(service, path string, rights ipc.Rights) (*ipc.Cap, error) {
	var fd ipc.FD
	if err := s.call(control.OpGrant, &control.Grant{Service: service, Path: path, Rights: rights}, &fd); err != nil {
		return nil, err
	}
	return ipc.Adopt(fd)
}

// Revoke ends a task's grant and every capability derived from it.
func (s *System) Revoke(task, grant string) error {
	return s.call(control.OpRevoke, &control.Name{Task: task, Grant: grant}, nil)
}

// Restart replaces an untrusted server that has [control.Task.Restart], whether or not the server still runs.
func (s *System) Restart(task string) error {
	return s.call(control.OpRestart, &control.Name{Task: task}, nil)
}

// Tasks lists the tasks that were started.
func (s *System) Tasks() (control.TaskList, error) {
	var tasks control.TaskList
	err := s.call(control.OpTasks, nil, &tasks)
	return tasks, err
}

// Wait blocks until a task has ended.
func (s *System) Wait(task string) (control.Exit, error) {
	var exit control.Exit
	err := s.call(control.OpWait, &control.Name{Task: task}, &exit)
	return exit, err
}

// Shutdown stops the tasks, last first, and then the supervisor. It fails if a
// trusted server did not stop cleanly. Further calls return the same result.
func (s *System) Shutdown() error { return s.shutdown() }

func (s *System) stop() error {
	err := s.call(control.OpShutdown, nil, nil)
	if s.owner.Close(); s.IsGuest() {
		return err
	}
	if died := s.supervisor.Wait(); died != nil {
		return errors.Join(err, fmt.Errorf("supervisor: %w", died))
	}
	return err
}
