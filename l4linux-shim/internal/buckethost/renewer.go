package buckethost

import (
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucketsettings"
)

const (
	// Credentials are renewed this long before they expire, or halfway if their lifetime is less than twice as long.
	renewalLead = 5 * time.Minute
	// The pause after a renewal doubles for as long as renewals fail or the task asks for more.
	firstPause, maxPause = 250 * time.Millisecond, 30 * time.Second
	// A task whose credentials were refused waits for the end of a pause only if the pause ends within this time.
	maxWait = 2 * time.Second
)

// A renewer keeps credentials current. It has no timer, and acts only when it is asked.
type renewer struct {
	mu     sync.Mutex
	obtain func() Result
	files  []string

	current    Result
	generation bucketsettings.Generation
	due        time.Time // zero for never; by the wall clock, which also runs while the machine sleeps

	running chan struct{} // closed when the renewal under way ends
	failure *Failure      // of the last renewal
	stamps  []stamp       // of the files, when the last renewal began
	ended   time.Time
	pause   time.Duration
}

// A stamp changes when a file is written or replaced.
type stamp struct {
	inode   uint64
	size    int64
	changed unix.Timespec
}

func stampsOf(files []string) (stamps []stamp) {
	for _, file := range files {
		var info unix.Stat_t
		_ = unix.Stat(file, &info) // a missing file has the zero stamp
		stamps = append(stamps, stamp{info.Ino, info.Size, info.Ctim})
	}
	return stamps
}

func hasPassed(moment time.Time) bool { return !moment.IsZero() && !time.Now().Before(moment) }

func (r *renewer) isValid() bool { return r.generation > 0 && !hasPassed(r.current.Expires) }

// isEdited reports whether the AWS files have changed. It looks only if they hold the keys themselves, or may hold the cause of
// a failure.
func (r *renewer) isEdited() bool {
	return (r.failure != nil || r.current.Expires.IsZero() && !r.current.IsFromVariables) && !slices.Equal(r.stamps, stampsOf(r.files))
}

// await returns valid credentials to the command itself, which need not wait for the end of a pause.
func (r *renewer) await(files []string, obtain func() Result) (Result, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.files, r.obtain = files, obtain; r.isValid() && !r.isEdited() {
		return r.current, nil
	}
	if r.running == nil {
		r.begin(firstPause)
	}
	running := r.running
	r.mu.Unlock()
	<-running
	if r.mu.Lock(); r.failure != nil {
		return Result{}, r.failure
	}
	return r.current, nil
}

// answer replies to the task. It never waits, and begins a renewal if one is needed and the last pause is over.
func (r *renewer) answer(refused bucketsettings.Generation) (access bucketsettings.Access) {
	r.mu.Lock()
	defer r.mu.Unlock()
	isRefused := refused == r.generation && !r.current.IsFromVariables
	idle := time.Since(r.ended)
	switch {
	case r.running != nil || idle < firstPause:
	case r.isEdited() || r.failure == nil && hasPassed(r.due):
		r.begin(firstPause)
	case !isRefused && r.failure == nil || idle < r.pause:
	case idle > 2*maxPause:
		r.begin(firstPause)
	default:
		r.begin(min(2*r.pause, maxPause))
	}
	if isRefused || !r.isValid() {
		if r.running == nil && r.failure != nil {
			return bucketsettings.Access{Failure: r.failure.Summary}
		}
		if r.running != nil || !r.isValid() || r.pause-idle < maxWait {
			return bucketsettings.Access{IsPending: true}
		}
	}
	access.AccessKey, access.SecretKey, access.SessionToken = r.current.AccessKey, r.current.SecretKey, r.current.SessionToken
	if access.Generation = r.generation; !r.current.Expires.IsZero() {
		access.Expires = r.current.Expires.UnixMilli()
	}
	return access
}

// begin starts a renewal. The next renewal can begin once pause has passed since this one ended.
func (r *renewer) begin(pause time.Duration) {
	r.running, r.stamps = make(chan struct{}), stampsOf(r.files)
	obtain := r.obtain
	go func() {
		warning := r.finish(obtain(), pause)
		if warning != nil {
			fmt.Fprintln(os.Stderr, "tfs: warning: the credentials for S3 cannot be renewed:", warning)
		}
	}()
}

// finish records the outcome of a renewal, and returns its failure unless the user has been told of it.
func (r *renewer) finish(found Result, pause time.Duration) (unreported *Failure) {
	r.mu.Lock()
	defer r.mu.Unlock()
	close(r.running)
	r.running, r.ended, r.pause = nil, time.Now(), pause
	if found.Failure == nil && hasPassed(found.Expires) {
		found.Failure = &Failure{Summary: fmt.Sprintf("the AWS profile gives credentials that expired at %s; renew them at their source, or set this machine's clock",
			found.Expires.Local().Format(time.DateTime))}
	}
	if r.generation > 0 && (r.failure == nil || found.Failure == nil || r.failure.Summary != found.Failure.Summary) {
		unreported = found.Failure
	}
	if r.failure = found.Failure; r.failure != nil {
		return unreported
	}
	if r.current, r.generation, r.due = found, r.generation+1, (time.Time{}); !found.Expires.IsZero() {
		r.due = found.Expires.Add(-min(renewalLead, time.Until(found.Expires)/2))
	}
	return nil
}
