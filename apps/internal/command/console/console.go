// Package console joins an unmodified program to the command that runs it. It passes signals on, and
// relays between the user's terminal and the program's own, so that the program never holds the user's.
//
// It runs unconfined in tfs, and no task links it. The user trusts it to keep the program away from the real terminal.
// Of the project it may import only ipc and the public packages of kernel/.
package console

import (
	"errors"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/posix"
)

// A Console serves one program. The zero value has none yet.
type Console struct {
	mu       sync.Mutex
	pipe     *os.File // of signals; nil unless a program is attached
	received chan os.Signal
	relay    *relay // nil unless the program has a terminal

	isAskedToStop atomic.Bool

	hadTerminal, wasInterrupted atomic.Bool // set by Close
}

// Attach connects a task from package posix to the console. From now on the program gets this process's signals. The
// signals that would end the command reach the program only through [Console.PassOn].
func (c *Console) Attach(task *control.Task) error {
	var ends [2]int
	near, far, err := ipc.Pair()
	if err := errors.Join(err, unix.Pipe2(ends[:], unix.O_CLOEXEC|unix.O_NONBLOCK)); err != nil {
		return err
	}
	task.Files = append(task.Files, control.File{Name: posix.SignalsName, FD: ipc.FD(ends[0])}, control.File{Name: posix.ConsoleName, FD: far})
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pipe, c.received = os.NewFile(uintptr(ends[1]), posix.SignalsName), make(chan os.Signal, 16)
	for _, passed := range []os.Signal{unix.SIGQUIT, unix.SIGUSR1, unix.SIGUSR2, unix.SIGALRM, unix.SIGTSTP, unix.SIGCONT, unix.SIGWINCH} {
		if !signal.Ignored(passed) {
			signal.Notify(c.received, passed)
		}
	}
	go c.passOnAll(c.received)
	ipc.Serve(near, server{ipc.Refusal{Err: ipc.ErrNoParts}, c}, 0)
	return nil
}

func (c *Console) passOnAll(received <-chan os.Signal) {
	for number := range received {
		r := c.terminal()
		switch {
		case number == unix.SIGTSTP:
			c.isAskedToStop.Store(true)
		case number == unix.SIGWINCH && r != nil:
			r.copySize() // the program's terminal then sends the signal
			continue
		case number == unix.SIGCONT && r != nil:
			r.refresh()
		}
		c.PassOn(number)
	}
}

// PassOn sends a signal to the program, and reports whether there is one.
func (c *Console) PassOn(number os.Signal) bool {
	c.mu.Lock()
	pipe := c.pipe
	c.mu.Unlock()
	if pipe == nil {
		return false
	}
	_, _ = pipe.Write([]byte{byte(number.(syscall.Signal))}) // fails only if the program has just ended
	return true
}

func (c *Console) terminal() *relay {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.relay
}

// Close must be called after the program has ended. It shows the program's last output, and restores the terminal's
// settings.
func (c *Console) Close() {
	c.mu.Lock()
	pipe, r := c.pipe, c.relay
	c.pipe, c.relay = nil, nil
	c.mu.Unlock()
	if pipe != nil {
		signal.Stop(c.received)
		close(c.received)
		_ = pipe.Close()
	}
	if r != nil {
		r.close()
		c.hadTerminal.Store(true)
		c.wasInterrupted.Store(r.takeLastKey(unix.VINTR))
	}
}

// InterruptJob passes the user's Ctrl-C on to the script or pipeline around the command. Call it after SIGINT has ended
// the program and all changes are saved. A shell continues a script unless the command dies of the signal, so
// InterruptJob may not return.
func (c *Console) InterruptJob() {
	if c.wasInterrupted.Load() {
		signalRestOfJob(unix.SIGINT)
	}
	if c.hadTerminal.Load() && unix.Getpgrp() != unix.Getpid() {
		raise(unix.SIGINT, false)
	}
}

// A server is a console as the program's process 1 sees it.
type server struct {
	ipc.Refusal
	console *Console
}

func (s server) Invoke(call *ipc.Call) (ipc.Message, error) {
	c := s.console
	switch r := c.terminal(); {
	case call.Op == posix.OpTerminal && r == nil:
		return ipc.Handle(call, c.beginRelay)
	case call.Op == posix.OpWantsKeys && r != nil:
		r.relayKeys()
		return nil, nil
	case call.Op == posix.OpStopped:
		// Without a terminal nobody may be there to continue a command that stops unasked.
		stops := c.isAskedToStop.Swap(false) || r != nil
		if stops {
			r.release()
			raise(unix.SIGTSTP, r.takeLastKey(unix.VSUSP))
			r.reclaim()
		}
		return new(posix.Answer(stops)), nil
	}
	return nil, ipc.ErrUnknownOp
}

func (c *Console) beginRelay(master *ipc.FD) (ipc.Message, error) {
	r, err := newRelay(*master)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.relay = r; r.takesKeysAtOnce {
		r.relayKeys()
	}
	return new(posix.Answer(r.takesKeysAtOnce)), nil
}
