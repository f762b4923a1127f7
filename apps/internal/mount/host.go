package mount

import (
	"fmt"
	"os"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
)

// The calls that the gateway makes on the command that has mounted the volume.
const (
	// OpIsKilled tells the signals that end a program from those that it handles. Thread → Answer.
	OpIsKilled = 1 | ipc.NeedsRead
	// OpUnmounted says that the gateway goes on after unmounting, since it has write-back that the volume cannot take yet. Empty → Empty.
	OpUnmounted = 2 | ipc.NeedsRead
)

// A Thread is the one that a request of the kernel names. It is 0 for a thread in a PID namespace outside the mount's.
type Thread uint32

// Wire implements [ipc.Message].
func (t *Thread) Wire(c *ipc.Codec) { ipc.Number(c, t) }

// An Answer is yes or no.
type Answer bool

// Wire implements [ipc.Message].
func (a *Answer) Wire(c *ipc.Codec) { c.Bool((*bool)(a)) }

// A host is a mount as its gateway sees it.
type host struct {
	ipc.Refusal
	onUnmounted func()
}

func (h host) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case OpIsKilled:
		return ipc.Handle(call, func(thread *Thread) (ipc.Message, error) { return new(Answer(thread.isKilled())), nil })
	case OpUnmounted:
		h.onUnmounted()
		return nil, nil
	}
	return nil, ipc.ErrUnknownOp
}

// isKilled is true of a thread that it cannot see, which could otherwise not be killed at all.
// Linux turns every fatal signal that dumps no core into SIGKILL for each thread.
func (t Thread) isKilled() bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", t))
	_, field, _ := strings.Cut(string(status), "\nSigPnd:")
	var pending uint64
	_, err := fmt.Sscanf(field, "%x", &pending)
	return err != nil || pending&(1<<(syscall.SIGKILL-1)) != 0
}
