//go:build !minimal

package ipc

import (
	"cmp"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// Waking an idle CPU costs more than most calls, and so does a wait that Go's
// scheduler hears of. So a wait has three phases: a short spin if the peer has a CPU
// of its own, a doze that the scheduler takes for work, and then sleep.
const (
	spinTime = 60 * time.Microsecond
	// preemptionGap is a gap in a spin that shows another thread to have run here.
	preemptionGap = 8 * time.Microsecond
	// briefBlockTime is longer than a clock tick, so that no timer has to be set for it.
	briefBlockTime = 8 * time.Millisecond
	// maxBackoff is how many waits go without spinning when it keeps being in vain.
	maxBackoff = 127
	// maxPinTime is how long a thread holds a CPU of its own choice before Linux may pick a better one.
	maxPinTime = 20 * time.Millisecond
)

const maxCPUs = 1024 // in a [unix.CPUSet]

// briefBlockers counts the goroutines that keep one of Go's processors while they wait.
var briefBlockers atomic.Int32

// addProcessors makes up for them, once a process has turned out to be a busy server.
var addProcessors = sync.OnceFunc(func() { runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 2) })

// A probe reports whether a wait is over. It may block for the given time, unseen by the scheduler.
type probe func(limit time.Duration) bool

// A spinner learns whether spinning pays. It does not while the peer is slow, or needs this CPU.
type spinner struct{ skips, backoff int }

func (s *spinner) spin(isOver probe) (over bool) {
	if s.skips > 0 {
		s.skips--
		return false
	}
	if isOver(0) { // which tells nothing
		return true
	}
	began := time.Now()
	var last, spun time.Duration
	for !over && spun < spinTime {
		over = isOver(0)
		last, spun = spun, time.Since(began)
	}
	if over && spun-last < preemptionGap {
		s.backoff -= s.backoff/4 + min(s.backoff, 1)
	} else {
		s.skips, s.backoff = s.backoff, min(2*s.backoff+1, maxBackoff)
	}
	return over
}

func blockBriefly(isOver probe) bool {
	defer briefBlockers.Add(-1)
	if int(briefBlockers.Add(1)) > runtime.GOMAXPROCS(0)/2 {
		return false
	}
	for began := time.Now(); time.Since(began) < briefBlockTime; { // the runtime interrupts it whenever it wants the processor
		if isOver(briefBlockTime) {
			return true
		}
	}
	return false
}

// A Waiter waits for work on behalf of one goroutine, which must call [Waiter.Leave] before it ends.
//
// While work comes in quick succession, it holds the goroutine's thread to one CPU.
// Each server that this thread calls comes to that CPU too, so a chain of calls wakes no other.
type Waiter struct {
	spinner
	pinned, chose processor
	follows       bool      // the CPU is the caller's choice, so spinning would be in its way
	isBusy        bool      // the last two pieces of work came in quick succession
	lastWork      time.Time // when it last came
	pinnedAt      time.Time
	allowed       unix.CPUSet // before the hold
}

// Wait returns once one of watched has an event.
func (w *Waiter) Wait(watched []unix.PollFd) {
	if !w.waitBriefly(func(limit time.Duration) bool { return rawPoll(watched, limit) }) {
		_ = new(waitLimit).sleep(watched) // the descriptors' owner finds what is wrong with them
	}
}

// Stay comes with each piece of work.
func (w *Waiter) Stay() { w.pinTo(0) }

// waitBriefly reports whether work has come soon. If not, it is time to sleep.
func (w *Waiter) waitBriefly(hasCome probe) bool {
	if w.pinned != 0 && !w.follows && w.spin(hasCome) {
		return true
	}
	if !w.follows && time.Since(w.pinnedAt) > maxPinTime {
		w.Leave()
	}
	if w.isBusy && time.Since(w.lastWork) < 2*briefBlockTime && blockBriefly(hasCome) {
		return true
	}
	w.Leave()
	return false
}

// pinTo moves to the CPU that a caller is held to, or else stays where it is.
func (w *Waiter) pinTo(wanted processor) {
	now := time.Now()
	w.isBusy, w.lastWork, w.follows = now.Sub(w.lastWork) < briefBlockTime, now, wanted != 0
	if !w.isBusy || w.pinned != 0 && (wanted == 0 || wanted == w.pinned) {
		return
	}
	if addProcessors(); w.pinned == 0 {
		runtime.LockOSThread()
		if w.allowed = affinity(); w.allowed.Count() < 2 {
			runtime.UnlockOSThread()
			return
		}
	}
	if wanted == 0 || !w.allowed.IsSet(int(wanted-1)) {
		wanted = w.choose()
	}
	var only unix.CPUSet
	only.Set(int(wanted - 1))
	_ = unix.SchedSetaffinity(0, &only) // without it, calls are only slower
	w.pinned, w.pinnedAt = wanted, now
}

// chosen has the CPUs that threads of this process hold by their own choice.
var chosen struct {
	sync.Mutex
	unix.CPUSet
}

// choose stays on the current CPU, unless another chain of calls begins there and one is left.
func (w *Waiter) choose() processor {
	chosen.Lock()
	defer chosen.Unlock()
	current := int(currentProcessor() - 1)
	for step := 0; w.chose == 0 && step < maxCPUs; step++ {
		if cpu := (current + step) % maxCPUs; w.allowed.IsSet(cpu) && !chosen.IsSet(cpu) {
			chosen.Set(cpu)
			w.chose = processor(cpu + 1)
		}
	}
	return cmp.Or(w.chose, processor(current+1))
}

// Leave lets the goroutine run anywhere again.
func (w *Waiter) Leave() {
	if w.pinned != 0 {
		_ = unix.SchedSetaffinity(0, &w.allowed) // it was ours a moment ago
		runtime.UnlockOSThread()
		w.pinned = 0
	}
	if w.chose != 0 {
		chosen.Lock()
		defer chosen.Unlock()
		chosen.Clear(int(w.chose - 1))
		w.chose = 0
	}
}

// pinnedProcessor returns the CPU of a thread that may run on no other.
func pinnedProcessor() processor {
	allowed := affinity()
	for cpu := 0; allowed.Count() == 1; cpu++ {
		if allowed.IsSet(cpu) {
			return processor(cpu + 1)
		}
	}
	return 0
}
