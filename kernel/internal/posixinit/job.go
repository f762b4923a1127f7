package posixinit

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/posix"
)

// A job is the program's first process and its process group, as a shell would hold them.
type job struct {
	starting sync.Mutex
	pid      int // 0 until the program runs
	signals  chan os.Signal
	console  *ipc.Cap // may be nil

	terminal     *os.File // the program's own, or nil
	isForeground bool
}

// newJob catches signals from now on. Go lets a child inherit a signal as ignored unless the parent has asked for the
// signal.
func newJob() *job {
	j := &job{signals: make(chan os.Signal, 64)}
	signal.Notify(j.signals, unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGUSR1, unix.SIGUSR2, unix.SIGWINCH)
	signal.Notify(make(chan os.Signal, 1), unix.SIGPIPE) // a stream that is closed is an error of its relay
	if pipe, err := ipc.InheritedFD(posix.SignalsName); err == nil {
		go j.readSignals(os.NewFile(uintptr(pipe), posix.SignalsName))
	}
	go j.passOnSignals()
	return j
}

// passOnSignals forwards signals to the program. Before the program has started, a fatal signal ends this process
// instead.
func (j *job) passOnSignals() {
	for received := range j.signals {
		j.starting.Lock()
		switch number := received.(syscall.Signal); {
		case j.pid != 0:
			j.signal(number)
		case number != unix.SIGWINCH && number != unix.SIGCONT && number != unix.SIGTSTP:
			os.Exit(signalBase + int(number))
		}
		j.starting.Unlock()
	}
}

func (j *job) readSignals(pipe *os.File) {
	for number := make([]byte, 1); ; j.signals <- syscall.Signal(number[0]) {
		if _, err := pipe.Read(number); err != nil {
			return
		}
	}
}

func (j *job) start(args, env []string, streams [3]*os.File) error {
	for _, variable := range env {
		if search, found := strings.CutPrefix(variable, "PATH="); found {
			_ = os.Setenv("PATH", search) // fails only for a zero byte, as exec will
		}
	}
	program, err := exec.LookPath(args[0])
	switch {
	case errors.Is(err, exec.ErrNotFound), errors.Is(err, fs.ErrNotExist):
		return ipc.Explain(unix.ENOENT, args[0]+": there is no such program in the sandbox, which holds only the host's system directories, the grants and the binds")
	case err != nil && !errors.Is(err, exec.ErrDot):
		return fmt.Errorf("%s: %w", args[0], errors.Unwrap(err))
	}
	attributes := &syscall.ProcAttr{Env: env, Files: []uintptr{streams[0].Fd(), streams[1].Fd(), streams[2].Fd()}, Sys: &syscall.SysProcAttr{Setpgid: true}}
	if j.isForeground {
		attributes.Sys.Foreground, attributes.Sys.Ctty = true, int(j.terminal.Fd())
	}
	j.starting.Lock()
	defer j.starting.Unlock()
	if j.pid, err = syscall.ForkExec(program, args, attributes); errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("%s needs an interpreter that the sandbox does not show; add its directory with --bind", args[0])
	} else if err != nil {
		return fmt.Errorf("%s: %w", args[0], err)
	}
	return nil
}

// signal sends the signals of a terminal to the whole process group, and all other signals to the first process.
func (j *job) signal(number syscall.Signal) {
	switch number {
	case unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTSTP, unix.SIGCONT, unix.SIGWINCH:
		if group, err := unix.Getpgid(j.pid); err == nil && group > 1 {
			_ = unix.Kill(-group, number) // fails only if it has ended
			return
		}
	}
	_ = unix.Kill(j.pid, number) // fails only if the process has ended
}

// wait returns the first process's exit code. Meanwhile it collects the orphans that end.
func (j *job) wait() int {
	for {
		var status unix.WaitStatus
		switch pid, err := unix.Wait4(-1, &status, unix.WUNTRACED|unix.WALL, nil); {
		case errors.Is(err, unix.ECHILD):
			return failed
		case err != nil || pid != j.pid:
		case status.Stopped():
			j.noteStop(status.StopSignal())
		case status.Signaled():
			return signalBase + int(status.Signal())
		default:
			return status.ExitStatus()
		}
	}
}

// noteStop handles a stop of the program. If the program has stopped at its first use of the terminal, it gets the
// terminal. Otherwise the user's command is told to stop too.
func (j *job) noteStop(cause syscall.Signal) {
	var continues posix.Answer
	switch {
	case j.console == nil:
	case j.terminal != nil && !j.isForeground && (cause == unix.SIGTTIN || cause == unix.SIGTTOU):
		_ = j.console.Call(posix.OpWantsKeys, nil, nil) // a command that is gone takes its tasks along
		j.isForeground, continues = true, true
		_ = unix.IoctlSetPointerInt(int(j.terminal.Fd()), unix.TIOCSPGRP, j.pid) // fails only if the program has taken it by itself
	default:
		_ = j.console.Call(posix.OpStopped, nil, &continues) // a command that is gone takes its tasks along
	}
	if continues {
		j.signal(unix.SIGCONT)
	}
}

func killAll() { _ = unix.Kill(-1, unix.SIGKILL) } // fails if nobody is left

// endAll returns once all other processes have closed their files, and so have had their pages written back.
func endAll() {
	for err := error(nil); !errors.Is(err, unix.ECHILD); _, err = unix.Wait4(-1, nil, unix.WALL, nil) {
		killAll()
	}
}
