package rig

import (
	"os"
	"runtime"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/tests/expect"
)

// Thorough is for 'make thorough', which takes more seeds, steps and variants, and every CPU for every task.
func Thorough() bool { return os.Getenv("TFS_TEST_THOROUGH") != "" }

// IsLong is true for 'make test LONG=1', which CI runs, and for 'make thorough'.
func IsLong() bool { return os.Getenv("TFS_TEST_LONG") != "" || Thorough() }

// Long skips a test unless [IsLong]. It is for tests that run many commands, move much data or compile programs.
func Long(t testing.TB) {
	t.Helper()
	if !IsLong() {
		t.Skip("only in 'make test LONG=1'")
	}
}

// Efforts is [Effort] with a number of its own for a long run.
func Efforts[T int | uint64](usual, long, thorough T) T {
	if IsLong() {
		return Effort(long, thorough)
	}
	return usual
}

// Effort picks a number of seeds or steps.
func Effort[T int | uint64](usual, thorough T) T {
	if Thorough() {
		return thorough
	}
	return usual
}

// Sample returns every nth item of a sweep, beginning at first. In 'make thorough' it returns all of them.
func Sample[T any](all []T, nth, first int) (some []T) {
	for i, item := range all {
		if Thorough() || i%nth == first%nth {
			some = append(some, item)
		}
	}
	return some
}

// OnlyThorough skips a test outside 'make thorough'. The reason says what a shorter test covers instead.
func OnlyThorough(t testing.TB, reason string) {
	t.Helper()
	if !Thorough() {
		t.Skip("only in 'make thorough': ", reason)
	}
}

var turns atomic.Int64

// OnOneCPU holds the processes that start makes to one CPU, each time the next. A short command
// then takes a third less CPU time, since none of its tasks wakes another processor.
func OnOneCPU(start func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var all, one unix.CPUSet
	if expect.Must(0, unix.SchedGetaffinity(0, &all)); Thorough() {
		start()
		return
	}
	for cpu, skipped := 0, turns.Add(1)%int64(all.Count()); one.Count() == 0; cpu++ {
		if all.IsSet(cpu) {
			if skipped--; skipped < 0 {
				one.Set(cpu)
			}
		}
	}
	expect.Must(0, unix.SchedSetaffinity(0, &one))
	defer func() { expect.Must(0, unix.SchedSetaffinity(0, &all)) }()
	start()
}

// RestartOnOneCPU is [OnOneCPU] for the test program itself.
func RestartOnOneCPU() {
	if runtime.NumCPU() > 1 && !Thorough() {
		OnOneCPU(func() { panic(syscall.Exec("/proc/self/exe", os.Args, os.Environ())) })
	}
}
