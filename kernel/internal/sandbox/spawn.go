// Package sandbox starts a program in confinement.
//
// Go cannot run code between clone and exec, so the supervisor starts a copy of itself, the loader, in the new
// namespaces. The loader confines itself and then becomes the program. It trusts the supervisor; nobody trusts the
// program.
//
// Every sandbox of a task depends on this package. Of this module, it may import only ipc and packages under kernel.
package sandbox

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/internal/isolation"
)

// The loader's descriptors. The task's own follow.
const (
	channelFD = 3 + iota // carries the plan in and a failure out
	imageFD
	firstInheritedFD
)

const loaderName = "tfs-loader"

const remedy = `this host does not let TrustedFS build its sandboxes, which need user namespaces.
  Ubuntu 24.04 and later: as root, run 'tfs doctor --apparmor > /etc/apparmor.d/trustedfs' and
    'apparmor_parser -r /etc/apparmor.d/trustedfs'.
  Elsewhere: set the sysctl user.max_user_namespaces above 0, and kernel.unprivileged_userns_clone
    to 1 if it exists; in a container, allow nested user namespaces.
  To run without any confinement instead, pass --no-sandbox.
  The cause`

// A plan tells the loader what to do.
type plan struct {
	task    control.Task
	confine bool
}

func (p *plan) Wire(c *ipc.Codec) {
	p.task.Wire(c)
	c.Bool(&p.confine)
}

type failure struct{ err error }

func (f *failure) Wire(c *ipc.Codec) { c.Error(&f.err) }

// Spawn runs image as task, and returns once it is executing. The task inherits
// task.Files, which Spawn closes. Unless the task has the standard streams, its
// output goes to log.
func Spawn(task control.Task, image *Image, log io.Writer, confine bool) (*exec.Cmd, error) {
	cmd := loaderCommand(confine)
	if task.Allow&control.Network != 0 {
		cmd.SysProcAttr.Cloneflags &^= unix.CLONE_NEWNET
	}
	if task.Allow&control.POSIX != 0 && confine {
		// The task keeps its user's ID and is not root in the namespace, so it needs ambient capabilities, which last
		// through exec.
		cmd.SysProcAttr.UidMappings[0].ContainerID, cmd.SysProcAttr.GidMappings[0].ContainerID = os.Geteuid(), os.Getegid()
		cmd.SysProcAttr.AmbientCaps = []uintptr{unix.CAP_SYS_ADMIN, unix.CAP_SETPCAP, unix.CAP_SYS_PTRACE}
	}
	if cmd.Stdout, cmd.Stderr = log, log; task.Streams {
		cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	}
	var inherited []*os.File
	for _, file := range task.Files {
		opened := os.NewFile(uintptr(file.FD), file.Name)
		defer opened.Close()
		switch file.Name {
		case control.StreamNames[0]:
			cmd.Stdin = opened
		case control.StreamNames[1]:
			cmd.Stdout = opened
		case control.StreamNames[2]:
			cmd.Stderr = opened
		default:
			task.Env = append(task.Env, ipc.InheritEntry(ipc.FD(firstInheritedFD+len(inherited)), file.Name))
			inherited = append(inherited, opened)
		}
	}
	task.Files = nil

	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	ours, theirs := os.NewFile(uintptr(ends[0]), "loader"), os.NewFile(uintptr(ends[1]), "supervisor")
	defer ours.Close()
	cmd.ExtraFiles = append([]*os.File{theirs, image.file}, inherited...)
	started := make(chan error)
	go func() { started <- cmd.Start() }() // this thread may be pinned to one CPU, which the task would inherit
	err = <-started
	_ = theirs.Close()
	if err != nil {
		return nil, explainRefusal(err, confine)
	}
	if err := sendPlan(ours, &plan{task, confine}); err != nil {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		return nil, err
	}
	return cmd, nil
}

func loaderCommand(confine bool) *exec.Cmd {
	attributes := &syscall.SysProcAttr{Setsid: true}
	if confine {
		attributes.Cloneflags = isolation.Namespaces
		attributes.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		attributes.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	return &exec.Cmd{
		Path: "/proc/self/exe", Args: []string{loaderName}, Env: []string{}, SysProcAttr: attributes,
		WaitDelay: time.Second, // an unconfined task may leave a child that holds its log open
	}
}

// sendPlan sends the plan. The loader answers with one byte, then with a
// failure or, by a successful exec, with the end of the stream.
func sendPlan(channel *os.File, p *plan) error {
	if _, err := channel.Write(ipc.Marshal(p)); err != nil {
		return fmt.Errorf("the loader died: %w", err)
	}
	if err := unix.Shutdown(int(channel.Fd()), unix.SHUT_WR); err != nil {
		return err
	}
	answer, err := io.ReadAll(channel)
	if err != nil || len(answer) == 0 {
		return errors.New("the loader died")
	}
	var failed failure
	if len(answer) > 1 {
		err = ipc.Unmarshal(answer[1:], &failed)
	}
	return errors.Join(err, failed.err)
}

// explainRefusal adds the remedy to the errors with which hosts forbid namespaces.
func explainRefusal(err error, confine bool) error {
	for _, refusal := range []error{unix.EPERM, unix.EACCES, unix.ENOSPC, unix.EINVAL} {
		if confine && errors.Is(err, refusal) {
			return fmt.Errorf("%s: %v", remedy, err) //nolint:errorlint // not the errno's usual meaning
		}
	}
	return err
}
