package posix

import (
	"fmt"
	"os"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
)

// The programs, among TrustedFS's own.
const (
	InitProgram    = "tfs-posix"
	GatewayProgram = "tfs-gateway"
)

// DirectoryName names the one grant of a gateway.
const DirectoryName = "directory"

// OpAttach has a gateway serve a mount, once. Attachment → Empty.
const OpAttach = 1 | ipc.NeedsRead

// An Attachment is a FUSE mount that waits for its gateway.
type Attachment struct {
	Device   ipc.FD
	Mounter  ipc.FD // a capability that answers [OpIsKilled]
	UID, GID uint32 // the only owner that the mount's user namespace knows
	// MountPoints are the relative paths on which something else will be mounted. The path of a directory ends in a
	// slash. The gateway shows an empty file or directory at each path, whatever the volume has there.
	MountPoints []string
}

// Wire implements [ipc.Message].
func (a *Attachment) Wire(c *ipc.Codec) {
	c.FD(&a.Device)
	c.FD(&a.Mounter)
	ipc.Number(c, &a.UID)
	ipc.Number(c, &a.GID)
	c.Strings(&a.MountPoints)
}

// OpIsKilled is a gateway's call to the process that has made its mount. It asks whether a thread has a fatal signal
// pending, and not just a signal that the program handles. Thread → Answer.
const OpIsKilled = 1 | ipc.NeedsRead

// A Thread is the ID of the thread that a FUSE request names. It is 0 for a thread in a PID namespace outside the
// mount's.
type Thread uint32

// Wire implements [ipc.Message].
func (t *Thread) Wire(c *ipc.Codec) { ipc.Number(c, t) }

// An Answer is yes or no.
type Answer bool

// Wire implements [ipc.Message].
func (a *Answer) Wire(c *ipc.Codec) { c.Bool((*bool)(a)) }

// IsKilled answers [OpIsKilled]. It answers yes for a thread that it cannot see, which could otherwise not be killed at
// all. Linux turns every fatal signal that dumps no core into SIGKILL for each thread.
func (t *Thread) IsKilled() (ipc.Message, error) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", *t))
	_, field, _ := strings.Cut(string(status), "\nSigPnd:")
	var pending uint64
	_, err := fmt.Sscanf(field, "%x", &pending)
	return new(Answer(err != nil || pending&(1<<(syscall.SIGKILL-1)) != 0)), nil
}

// The descriptors that whoever starts a program may add to its task's Files.
const (
	// SignalsName is a pipe, each of whose bytes is a signal to pass on.
	SignalsName = "signals"
	// ConsoleName is a capability for the user's terminal. Without it, the program finds pipes in place of terminals.
	ConsoleName = "console"
)

// The calls on the console.
const (
	// OpTerminal hands over the master of the program's pseudo-terminal, before the program starts.
	// FD → Answer: whether keys are relayed from the start.
	OpTerminal = 1 | ipc.NeedsRead
	// OpWantsKeys says that the program has tried to read its terminal, or to change its settings. Empty → Empty.
	OpWantsKeys = 2 | ipc.NeedsRead
	// OpStopped says that a signal has stopped the program. Empty → Answer: whether to continue it now.
	OpStopped = 3 | ipc.NeedsRead
)
