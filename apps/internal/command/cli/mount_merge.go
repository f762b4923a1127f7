package cli

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/apps/machines"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

const (
	minPoll = 50 * time.Millisecond
	// The pauses before a mount tries a merge again that has failed.
	firstPause = 2 * time.Second
	maxPause   = 5 * time.Minute
)

// volumeMountCommand adds --poll to the mount of a volume. A mount must poll, since no kind of storage reports changes
// on all systems. A share gets its --poll from 'tfs share'.
type volumeMountCommand struct {
	mountCommand
	Poll time.Duration `placeholder:"TIME" default:"3s" help:"Look for other machines' changes this often (default ${default}). On a bucket, each poll costs a request."`
}

func (c *volumeMountCommand) Run(g *globals) error {
	if c.poll = c.Poll; c.Poll < minPoll {
		return exit.UsageError(fmt.Sprint("--poll must be at least ", minPoll))
	}
	return c.mountCommand.Run(g)
}

// A mergePoller polls the store, and merges other machines' changes into a mounted volume.
type mergePoller struct {
	*session
	log io.Writer

	turn   sync.Mutex
	logged []string // the notes on unmerged lines that were logged last
	shown  running.Machines

	failed      machines.Report // of the last attempt
	failures    int             // in a row
	awaitsFiles bool
	retryAt     time.Time
}

// pollForMerges starts polling. The function that it returns stops the polling, after one more poll if pollsAgain is
// set.
func (s *session) pollForMerges(log io.Writer, showsPast bool, poll time.Duration) (end func(pollsAgain bool)) {
	kind, _ := s.options.StoreUse().Detect()
	if s.IsGuest() || s.options.Share != nil || showsPast || !s.options.Mode.ProvesFreshness() || kind == shim.VM { // an image is one file, for one machine
		return func(bool) {}
	}
	f, ended := &mergePoller{session: s, log: log}, make(chan struct{})
	f.logged = unmergedNotes(&s.AtOpening)
	go func() {
		for wait := time.Duration(0); ; wait = poll {
			select {
			case <-ended:
				return
			case <-time.After(wait):
				f.pollOnce(s.reconcile)
			}
		}
	}()
	return func(pollsAgain bool) {
		if close(ended); pollsAgain && s.isHealthy() {
			f.pollOnce(s.Reconcile)
		}
	}
}

func (s *session) isHealthy() bool {
	s.announcing.Lock()
	defer s.announcing.Unlock()
	return s.described.Health.State == fsproto.Healthy.String()
}

func (f *mergePoller) pollOnce(reconcile func(system.Reconciling) (machines.Report, error)) {
	f.turn.Lock()
	defer f.turn.Unlock()
	if !f.isHealthy() {
		return
	}
	report, err := f.attempt(reconcile)
	if err != nil && ipc.CodeOf(err) != ipc.ErrFreshness { // the volume's health tells of a store that is away
		f.note(&report, nil)
		return
	}
	f.note(&report, err)
	if now := f.machinesOf(&report); !reflect.DeepEqual(now, f.shown) {
		f.shown = now
		_ = f.amendRecord(func(described *running.System) { described.Machines = &now }) // the log has it too
	}
}

// attempt follows or merges other lines. It repeats a failed merge only after a pause, or if more files have arrived,
// because each attempt stops the mount for a moment.
func (f *mergePoller) attempt(reconcile func(system.Reconciling) (machines.Report, error)) (machines.Report, error) {
	if time.Now().Before(f.retryAt) {
		report, err := reconcile(system.Reconciling{Policy: machines.FollowOnly})
		if isSame := report.Survey.Delivered == f.failed.Survey.Delivered; !report.HasMoved && (isSame || !f.awaitsFiles) || err != nil {
			report.Unmerged = f.failed.Unmerged
			return report, err
		}
	}
	report, err := reconcile(system.Reconciling{Policy: machines.MergeIfSure})
	f.failed, f.retryAt, f.awaitsFiles = report, time.Time{}, false
	for _, u := range report.Unmerged {
		if u.Cause != nil && !errors.Is(u.Cause, machines.ErrGivenUp) && !errors.Is(u.Cause, machines.ErrForked) && !errors.Is(u.Cause, syscall.EBUSY) && !errors.Is(u.Cause, blockproto.ErrLineGone) {
			f.retryAt, f.awaitsFiles = time.Now().Add(min(firstPause<<min(f.failures, 16), maxPause)), f.awaitsFiles || errors.Is(u.Cause, machines.ErrNoBase)
		}
	}
	if f.failures++; f.retryAt.IsZero() {
		f.failures = 0
	}
	return report, err
}

// note logs the results of a merge. It logs the unmerged lines only if they have changed since the last time.
func (f *mergePoller) note(report *machines.Report, fork error) {
	left := unmergedNotes(report)
	if fork != nil {
		left = []string{fork.Error()}
	}
	lines := mergeNotes(report)
	if !slices.Equal(left, f.logged) {
		lines, f.logged = append(lines, left...), left
	}
	for _, line := range lines {
		fmt.Fprintln(f.log, time.Now().UTC().Format(time.RFC3339), "merge", line)
	}
}

// repeatMergeNotes copies to standard error the notes on merging that a background mount has logged while it started.
func repeatMergeNotes(log io.Reader) {
	for lines := bufio.NewScanner(log); lines.Scan(); {
		for _, start := range []string{"merged ", "conflict: ", "changes of "} {
			if strings.HasPrefix(lines.Text(), "tfs: "+start) {
				fmt.Fprintln(os.Stderr, lines.Text())
			}
		}
	}
}
