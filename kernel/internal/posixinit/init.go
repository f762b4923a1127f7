// Package posixinit is process 1 of an unmodified program's namespaces.
//
// The process starts with the host's files and the privileges of its user namespace. It builds the program's file tree,
// called the view, enters the view, and installs the program's filter. It keeps CAP_SYS_PTRACE in its namespace, which
// its children lose. So it can see their memory use, and they cannot reach its descriptors or slow it down.
//
// Everybody trusts it to confine the program, and it trusts only the plan. Of this module, it may import only ipc and
// packages under kernel.
package posixinit

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/internal/filter"
	"github.com/trustedfs/trustedfs/kernel/internal/isolation"
	"github.com/trustedfs/trustedfs/kernel/internal/posixinit/plan"
	"github.com/trustedfs/trustedfs/kernel/posix"
)

// Exit codes, as shells have them.
const (
	failed      = 1
	cannotRun   = 126
	notFound    = 127
	signalBase  = 128
	usageFailed = 2
)

// Main returns the program's exit code.
func Main() int {
	encoded, isPlanned := os.LookupEnv(plan.Variable)
	if !isPlanned && len(os.Args) == 2 && os.Args[1] == control.SystemCallsFlag {
		filter.Describe(systemCalls, os.Stdout)
		return 0
	}
	p, err := plan.Decode(encoded)
	if err != nil || len(os.Args) < 2 || os.Getpid() != 1 {
		report(errors.New("tfs-posix runs only in the sandbox that 'tfs run --posix' starts it in"))
		return usageFailed
	}
	runtime.LockOSThread() // privileges belong to the thread that starts the program
	j := newJob()
	j.console, _ = ipc.Inherited(posix.ConsoleName) // there may be none
	streams, view, err := prepare(p, j)
	if err != nil {
		report(err)
		return failed
	}
	code := run(p, j, streams, view)
	if err := streams.finish(); err != nil {
		report(err)
		return max(code, failed)
	}
	return code
}

func prepare(p *plan.Plan, j *job) (*streams, *view, error) {
	v, err := enterView(p)
	if err != nil {
		return nil, nil, err
	}
	s, err := openStreams(j)
	if err != nil {
		return nil, nil, fmt.Errorf("passing on the standard streams: %w", err)
	}
	// This drops the capabilities only of the thread that starts the program, because Go can stall for a minute in
	// changing all threads at once. The filter leaves the other threads no use for theirs.
	if err := errors.Join(isolation.DropCapabilities(1<<unix.CAP_SYS_PTRACE), unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0)); err != nil {
		return nil, nil, fmt.Errorf("dropping Linux capabilities: %w", err)
	}
	const allThreads = unix.SECCOMP_FILTER_FLAG_TSYNC | unix.SECCOMP_FILTER_FLAG_TSYNC_ESRCH
	if err := filter.Install(systemCalls, unix.ENOSYS, allThreads); err != nil {
		return nil, nil, fmt.Errorf("installing the system call filter: %w", err)
	}
	return s, v, nil
}

// run returns once the program and all its children are gone.
func run(p *plan.Plan, j *job, s *streams, v *view) int {
	unix.Umask(int(p.Umask))
	if err := os.Chdir(p.Workdir); err != nil {
		s.report(fmt.Errorf("the working directory %s: %w", p.Workdir, errors.Unwrap(err)))
		return failed
	}
	if err := j.start(os.Args[1:], p.Env, s.files); err != nil {
		s.report(err)
		return map[bool]int{true: notFound, false: cannotRun}[errors.Is(err, unix.ENOENT)]
	}
	verdict := make(chan error, 1)
	go func() {
		verdict <- v.awaitOverQuota(p.Memory)
		killAll()
	}()
	code := j.wait()
	endAll()
	select {
	case excess := <-verdict:
		if code == signalBase+int(unix.SIGKILL) {
			s.report(fmt.Errorf("task %s was killed because %w", p.Task, excess))
		}
	default:
	}
	return code
}

// message escapes what does not print, since paths are part of it.
func message(err error) string {
	quoted := strconv.Quote(err.Error())
	return "tfs: " + quoted[1:len(quoted)-1] + "\n"
}

func report(err error) { _, _ = os.Stderr.WriteString(message(err)) }
