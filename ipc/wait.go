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

// Waking an idle CPU costs more than most calls, and so does a wait that goes through Go's scheduler. So a wait has
// three phases. The thread spins briefly if the peer has a CPU of its own. It then blocks briefly in a raw system call,
// which the scheduler counts as running. Finally it sleeps.
const (
	spinTime = 60 * time.Microsecond
	// preemptionGap is a pause in a spin that shows that another thread has run on this CPU.
	preemptionGap = 8 * time.Microsecond
	// briefBlockTime is longer than a clock tick, so that Linux need not set a timer for it.
	briefBlockTime = 8 * time.Millisecond
	// maxBackoff is the most waits in a row that skip spinning, when spinning keeps failing.
	maxBackoff = 127
	// maxPinTime is how long a thread stays pinned to a CPU of its own choice before Linux may pick a better one.
	maxPinTime = 20 * time.Millisecond
)

const maxCPUs = 1024 // in a [unix.CPUSet]

// briefBlockers counts the goroutines that keep one of Go's processors while they wait.
var briefBlockers atomic.Int32

// addProcessors makes up for the processors that those goroutines keep. It runs once a process has turned out to be a
// busy server.
var addProcessors = sync.OnceFunc(func() { runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 2) })

// A probe reports whether a wait is over. It may block for the given time, in a raw system call.
type probe func(limit time.Duration) bool

// A spinner learns whether spinning pays. Spinning does not pay while the peer is slow, or needs this CPU.
type spinner struct{ skips, backoff int }

func (s *spinner) spin(isOver probe) (over bool) {
	if s.skips > 0 {
		s.skips--
		return false
	}
	if isOver(0) { // a wait that is over already says nothing about spinning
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
	for began := time.Now(); time.Since(began) < briefBlockTime; { // the runtime interrupts the call whenever it wants the processor
		if isOver(briefBlockTime) {
			return true
		}
	}
	return false
}

// A Waiter waits for work on behalf of one goroutine, which must call [Waiter.Leave] before it ends.
//
// While work comes in quick succession, the Waiter pins the goroutine's thread to one CPU. Each server that this thread
// calls moves to the same CPU, so a chain of calls wakes no other CPU.
type Waiter struct {
	spinner
	pinned, chose processor
	follows       bool      // the caller has chosen the CPU, so spinning would delay the caller
	isBusy        bool      // the last two pieces of work came in quick succession
	lastWork      time.Time // when work last came
	pinnedAt      time.Time
	allowed       unix.CPUSet // the thread's CPUs before it was pinned
}

// Wait returns once one of watched has an event.
func (w *Waiter) Wait(watched []unix.PollFd) {
	if !w.waitBriefly(func(limit time.Duration) bool { return rawPoll(watched, limit) }) {
		_ = new(waitLimit).sleep(watched) // the descriptors' owner finds what is wrong with them
	}
}

// Stay notes that a piece of work has come, and pins the thread if work is frequent.
func (w *Waiter) Stay() { w.pinTo(0) }

// waitBriefly spins or blocks for a short time, and reports whether work has come. If none has, the caller should
// sleep.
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

// pinTo pins a busy thread to the CPU of its caller, or to a CPU of its own choice if wanted is 0.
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
	_ = unix.SchedSetaffinity(0, &only) // if this fails, calls are only slower
	w.pinned, w.pinnedAt = wanted, now
}

// chosen has the CPUs to which threads of this process have pinned themselves by their own choice.
var chosen struct {
	sync.Mutex
	unix.CPUSet
}

// choose returns the current CPU, unless another thread of this process has chosen it and some other CPU is free.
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
		_ = unix.SchedSetaffinity(0, &w.allowed) // the thread had these CPUs a moment ago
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
