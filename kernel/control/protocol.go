// Package control is the supervisor's protocol. Package boot starts a supervisor and drives it.
//
// Whoever holds the control capability owns the system: the supervisor and that holder trust each other, and both link
// this package. Of this module, it may import only ipc and kernel/measure.
package control

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/measure"
)

// NoSandboxFlag makes a supervisor run its tasks unconfined.
const NoSandboxFlag = "--no-sandbox"

// The supervisor's calls.
const (
	OpStart    = 1 | ipc.NeedsManage // Task → Empty
	OpGrant    = 2 | ipc.NeedsManage // Grant → FD: a capability for the caller, or ENXIO if no task provides that
	OpRevoke   = 3 | ipc.NeedsManage // Name of task and grant → Empty
	OpShutdown = 4 | ipc.NeedsManage // Empty → Empty: stops the tasks, last first
	OpTasks    = 5 | ipc.NeedsRead   // Empty → TaskList
	OpWait     = 6 | ipc.NeedsRead   // Name of task → Exit, after any restart
	OpRestart  = 7 | ipc.NeedsManage // Name of task → Empty: kills an untrusted server, and runs it again
)

// A Task is a program and everything that it may reach.
type Task struct {
	Name   string
	Binary string // host path of a static executable
	Args   []string
	Env    []string

	// Trusted says that secrecy or integrity rests on this task. The supervisor bounds its waits for untrusted tasks.
	Trusted  bool
	Provides string // the service that it serves on [ipc.RootName], if any
	// Restart makes the supervisor run the same bytes again if the server dies. Each task that is granted the service
	// also gets a capability to renew its grant; see [ipc.Renew]. All runs share the task's Files, and a server that
	// has Files can be renewed only by [ipc.Replace].
	Restart bool
	// MeasuredClients makes the supervisor send the server a [measure.Log] with each grant of its service.
	MeasuredClients bool
	Manifest        measure.Digest // of the manifest that describes this task, if any

	Grants      []Grant
	Directories []Directory
	// Shown are host files, directories and devices that the task sees at their host paths, and cannot change.
	Shown   []string
	Files   []File
	Streams bool // gets the standard streams; otherwise its output is logged
	Allow   Abilities

	Memory      uint64 // bytes of private memory and page tables
	Descriptors uint64
	StopTimeout time.Duration // between the request to stop and SIGKILL

	further []string // the services beside Provides
}

// AlsoProvide makes the task serve one more service, on the next [ipc.FurtherRootName]. The supervisor closes only
// [ipc.RootName] to stop the task. If a task is granted one of its own services, it inherits only the capability to
// renew that grant.
func (t *Task) AlsoProvide(service string) { t.further = append(slices.Clip(t.further), service) }

// Services lists all services of the task, with Provides last. MeasuredClients applies to the first in the list.
func (t *Task) Services() []string {
	if t.Provides == "" {
		return nil
	}
	return append(slices.Clip(t.further), t.Provides)
}

// Quotas that suit most apps.
const (
	DefaultMemory      = 1 << 30
	DefaultDescriptors = 1024
	DefaultStopTimeout = 2 * time.Second
)

// Abilities are groups of system calls beyond those that every task has.
type Abilities uint8

// The abilities.
const (
	// SharedMemory lets a task create and resize memfds, which its memory quota does not count.
	SharedMemory Abilities = 1 << iota
	// Capabilities lets a task create capabilities. Every task that provides a service has this ability.
	Capabilities
	// Network gives a task the host's network, for TCP and UDP as a client.
	Network
	// Programs lets a task start the programs in [Task.Shown], in its own sandbox, and lets them use KVM. The memory
	// quota then holds for each process alone, and only roughly.
	Programs
	// POSIX leaves a task in its new namespaces with the host's files, no filter, and the privileges
	// to confine itself. It is for the one program that package posix names.
	POSIX
)

// SystemCallsFlag makes the supervisor's binary read a marshalled [Task], print the
// system calls that its sandbox would allow, and exit. Each line holds a name, and
// whether the call is allowed with any arguments. A name may come twice.
const SystemCallsFlag = "--system-calls"

// A Grant is a capability of a service, under the name by which the task takes it.
type Grant struct {
	Name    string
	Service string
	Path    string // the selector for [ipc.Cap.Derive]
	Rights  ipc.Rights
}

// A Directory is a host directory that the task inherits as a descriptor.
type Directory struct {
	Name     string
	Host     string
	Writable bool
}

// StreamNames are the names of the [File] values that replace a task's standard streams.
var StreamNames = [3]string{"stream:in", "stream:out", "stream:error"}

// GuestSelector derives a guest's control capability. The tasks that it starts end with it, and its [OpShutdown] stops
// only those tasks.
const GuestSelector = "guest"

// A File is an open descriptor that the task inherits.
type File struct {
	Name string
	FD   ipc.FD
}

// A Name picks a task, and for [OpRevoke] one of its grants.
type Name struct{ Task, Grant string }

// AnyTask makes [OpWait] wait for the first task to end.
const AnyTask = ""

// TaskInfo describes a task that was started.
type TaskInfo struct {
	Name        string
	PID         int
	Trusted     bool
	Running     bool
	Measurement [sha256.Size]byte // of the bytes that run
}

// A TaskList holds the tasks in the order of their start.
type TaskList []TaskInfo

// An Exit says how a task ended.
type Exit struct {
	Status int            // if it exited
	Signal syscall.Signal // if it was killed
	Reason string         // if the supervisor killed it
}

// Code returns the exit code that a shell would report.
func (e Exit) Code() int {
	if e.Signal != 0 {
		return 128 + int(e.Signal)
	}
	return e.Status
}

func (e Exit) String() string {
	switch {
	case e.Reason != "":
		return "was killed because it " + e.Reason
	case e.Signal != 0:
		return fmt.Sprintf("died of signal %d (%v)", int(e.Signal), e.Signal)
	}
	return fmt.Sprintf("exited with status %d", e.Status)
}
