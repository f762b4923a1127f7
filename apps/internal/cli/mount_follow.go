package cli

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/running"
	"github.com/trustedfs/trustedfs/apps/machines"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

const (
	// pollInterval is how often a mount looks at its store. No kind of storage tells of changes on all systems.
	pollInterval = 2 * time.Second
	// maxPollPause is the longest that a mount waits before it tries a merge again that has failed.
	maxPollPause = 5 * time.Minute
)

// A follower keeps a mount up with other machines.
type follower struct {
	*session
	log io.Writer

	turn  sync.Mutex
	told  []string // what was left after the last look
	shown running.Machines

	failed   []machines.Unmerged
	failures int // in a row, of the same lines
	retryAt  time.Time
}

// follow returns a function that looks once more if asked to, and ends the following.
func (s *session) follow(log io.Writer, at past) (end func(looksAgain bool)) {
	kind, _ := s.options.StoreUse().Detect()
	if s.IsGuest() || s.options.Share != nil || at.At != "" || !s.options.Mode.ProvesFreshness() || kind == shim.VM { // an image is one file, for one machine
		return func(bool) {}
	}
	f, ended := &follower{session: s, log: log}, make(chan struct{})
	f.told = leftOf(&s.AtOpening)
	go func() {
		for wait := time.Duration(0); ; wait = pollInterval {
			select {
			case <-ended:
				return
			case <-time.After(wait):
				f.look(s.reconcile)
			}
		}
	}()
	return func(looksAgain bool) {
		if close(ended); looksAgain && s.isHealthy() {
			f.look(s.Reconcile)
		}
	}
}

func (s *session) isHealthy() bool {
	s.announcing.Lock()
	defer s.announcing.Unlock()
	return s.described.Health.State == fsproto.Healthy.String()
}

func (f *follower) look(reconcile func(system.Reconciling) (machines.Report, error)) {
	f.turn.Lock()
	defer f.turn.Unlock()
	if !f.isHealthy() {
		return
	}
	isPaused := time.Now().Before(f.retryAt)
	report, err := reconcile(system.Reconciling{Policy: map[bool]machines.Policy{false: machines.MergeIfSure}[isPaused]})
	if err != nil && ipc.CodeOf(err) != ipc.ErrFreshness { // the volume's health tells of a store that is away
		f.note(&report, nil)
		return
	}
	isSame := slices.EqualFunc(report.Unmerged, f.failed, func(a, b machines.Unmerged) bool { return a.End == b.End })
	switch hasFailed := slices.ContainsFunc(report.Unmerged, func(u machines.Unmerged) bool { return u.Cause != nil }); {
	case isPaused && isSame:
		return
	case hasFailed && isSame:
		f.failures++
		f.retryAt = time.Now().Add(min(pollInterval<<min(f.failures, 16), maxPollPause))
	default:
		f.failed, f.failures, f.retryAt = report.Unmerged, 0, time.Time{}
	}
	f.note(&report, err)
	if now := f.machinesOf(&report); !reflect.DeepEqual(now, f.shown) {
		f.shown = now
		_ = f.amendRecord(func(described *running.System) { described.Machines = &now }) // the log has it too
	}
}

// note logs what has happened, and what is left unless that has been logged.
func (f *follower) note(report *machines.Report, fork error) {
	left := leftOf(report)
	if fork != nil {
		left = []string{fork.Error()}
	}
	lines := outcomeOf(report)
	if !slices.Equal(left, f.told) {
		lines, f.told = append(lines, left...), left
	}
	for _, line := range lines {
		fmt.Fprintln(f.log, time.Now().UTC().Format(time.RFC3339), "merge", line)
	}
}

// repeatMergeNotes passes on what a mount in the background has said of merging while it started.
func repeatMergeNotes(log io.Reader) {
	for lines := bufio.NewScanner(log); lines.Scan(); {
		for _, start := range []string{"merged ", "conflict: ", "changes of "} {
			if strings.HasPrefix(lines.Text(), "tfs: "+start) {
				fmt.Fprintln(os.Stderr, lines.Text())
			}
		}
	}
}
