package supervisor

import (
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// An ordinary user has no cgroups, and RLIMIT_DATA counts reservations, not
// use. So the supervisor checks what tasks really hold. A task's memory grows
// only while it runs, so the checks follow its CPU clock and cost nothing when idle.
const (
	memoryCheckInterval = 20 * time.Millisecond
	memoryCheckSignal   = syscall.SIGVTALRM
)

func watchMemory(pid int) (cpuTimer, error) {
	return newCPUTimer(pid, memoryCheckInterval, memoryCheckSignal)
}

func (s *supervisor) enforceMemoryQuotas() {
	due := make(chan os.Signal, 1)
	signal.Notify(due, memoryCheckSignal)
	go func() {
		for range due {
			for _, t := range s.snapshot() {
				if t.running() && privateMemory(t.process.Process.Pid) > t.Memory {
					t.kill(fmt.Sprintf("exceeded its memory quota of %d MiB", t.Memory>>20))
				}
			}
		}
	}()
}

// privateMemory leaves out shared pages, which are counted by the server that provides them.
func privateMemory(pid int) uint64 {
	process := fmt.Sprint("/proc/", pid)
	bytes := privateMemoryOf(process)
	if bytes == 0 { // a first thread that has exited shows none, though the others run on
		threads, _ := os.ReadDir(process + "/task")
		for i := 0; bytes == 0 && i < len(threads); i++ {
			bytes = privateMemoryOf(process + "/task/" + threads[i].Name())
		}
	}
	return bytes
}

func privateMemoryOf(thread string) (bytes uint64) {
	status, _ := os.ReadFile(thread + "/status") // empty once the thread is gone
	for line := range strings.Lines(string(status)) {
		switch key, value, _ := strings.Cut(line, ":"); key {
		case "RssAnon", "VmSwap", "VmPTE":
			kibibytes, _ := strconv.ParseUint(strings.Trim(value, " \tkB\n"), 10, 64)
			bytes += kibibytes << 10
		}
	}
	return bytes
}
