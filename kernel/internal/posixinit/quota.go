package posixinit

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"runtime"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// An ordinary user has no cgroups, so this process enforces the quota by measuring what the other processes hold.
const (
	shortestPause = 10 * time.Millisecond
	longestPause  = 200 * time.Millisecond
	// maxScanInterval bounds how long a process that two listings have missed can go unmeasured.
	maxScanInterval = 5 * time.Second
	// growthRate is about how many bytes a second one CPU can take.
	growthRate = 4 << 30
	// These are roughly the bytes that the kernel holds for each thread and each inode.
	threadCost = 32 << 10
	inodeCost  = 1 << 10
)

// awaitOverQuota returns once the processes and their files in memory take more than the quota, or cannot be measured.
// It measures more often the nearer they are to the quota. While none of them runs, it reads little but their clocks.
func (v *view) awaitOverQuota(quota uint64) error {
	var pids []int
	var ran map[int]unix.Timespec // the CPU time of each, before the last measurement
	var measured time.Time
	for pause := shortestPause; ; time.Sleep(pause) {
		now := cpuTimes(pids)
		if maps.Equal(now, ran) && time.Since(measured) < maxScanInterval {
			pause = min(2*pause, longestPause)
			continue
		}
		ran, measured = now, time.Now()
		var used uint64
		var err error
		if pids, err = processes(); err == nil {
			used, err = v.memoryUse(pids, residentSize)
		}
		if err == nil && used > quota {
			used, err = v.memoryUse(pids, proportionalSize)
		}
		if err != nil {
			return fmt.Errorf("its memory could not be measured: %w", err)
		}
		if used > quota {
			return fmt.Errorf("it exceeded its memory quota of %d MiB", quota>>20)
		}
		untilFull := time.Duration(float64(quota-used) / growthRate / float64(runtime.NumCPU()) * float64(time.Second))
		pause = max(min(untilFull, longestPause), shortestPause, 4*time.Since(measured))
	}
}

func processes() (pids []int, err error) {
	entries, err := os.ReadDir("/proc")
	for _, entry := range entries {
		if pid, notProcess := strconv.Atoi(entry.Name()); notProcess == nil && pid != 1 {
			pids = append(pids, pid)
		}
	}
	return pids, err
}

func cpuTimes(pids []int) map[int]unix.Timespec {
	const schedulerClock = 2
	times := map[int]unix.Timespec{}
	for _, pid := range pids {
		var ran unix.Timespec
		_ = unix.ClockGettime(int32(^pid<<3|schedulerClock), &ran) // as clock_getcpuclockid(3) makes it; zero once the process is gone
		times[pid] = ran
	}
	return times
}

func (v *view) memoryUse(pids []int, ofProcess func(process) uint64) (uint64, error) {
	used, err := systemVMemory()
	if err != nil {
		return 0, err
	}
	for _, temporary := range v.temporaries {
		var stat unix.Statfs_t
		if err := unix.Fstatfs(temporary, &stat); err != nil {
			return 0, err
		}
		used += (stat.Blocks-stat.Bfree)*uint64(stat.Bsize) + (stat.Files-stat.Ffree)*inodeCost
	}
	shared := map[uint64]uint64{}
	for _, pid := range pids {
		p := readProcess(pid)
		used += ofProcess(p)
		p.addSharedMappings(shared)
	}
	for _, extent := range shared {
		used += extent
	}
	return used, nil
}

// systemVMemory sums the last two columns of the list of segments: what is resident, and what is swapped.
func systemVMemory() (bytes uint64, err error) {
	table, err := os.ReadFile("/proc/sysvipc/shm")
	if errors.Is(err, fs.ErrNotExist) { // this kernel has none
		return 0, nil
	}
	for line := range strings.Lines(string(table)) {
		columns := strings.Fields(line)
		for _, column := range columns[max(len(columns)-2, 0):] {
			size, _ := strconv.ParseUint(column, 10, 64) // the heading counts nothing
			bytes += size
		}
	}
	return bytes, err
}

// A process is seen through one of its threads that still has its memory. One that has ended has no fields.
type process struct {
	pid    int
	thread string // in /proc
	status string
}

func readProcess(pid int) process {
	p := process{pid: pid, thread: fmt.Sprint("/proc/", pid)}
	if p.status = contentOf(p.thread + "/status"); strings.Contains(p.status, "\nVmPTE:") {
		return p
	}
	threads, _ := os.ReadDir(p.thread + "/task") // a first thread that has exited shows no memory, though the others run on
	for _, thread := range threads {
		other := process{pid: pid, thread: p.thread + "/task/" + thread.Name()}
		if other.status = contentOf(other.thread + "/status"); strings.Contains(other.status, "\nVmPTE:") {
			return other
		}
	}
	return p
}

func contentOf(name string) string {
	content, _ := os.ReadFile(name) // empty once the process is gone
	return string(content)
}

// field returns the number in a line of /proc such as "Threads: 2". It converts kB to bytes.
func field(text, key string) uint64 {
	_, rest, _ := strings.Cut(text, "\n"+key+":")
	line, _, _ := strings.Cut(rest, "\n")
	digits, isKibibytes := strings.CutSuffix(strings.TrimSpace(line), " kB")
	number, _ := strconv.ParseUint(digits, 10, 64)
	if isKibibytes {
		return number << 10
	}
	return number
}

func (p process) overhead() uint64 {
	return field(p.status, "VmPTE") + field(p.status, "Threads")*threadCost
}

// residentSize is a quick upper bound: it counts a page once for each process that has it.
func residentSize(p process) uint64 {
	return p.overhead() + field(p.status, "RssAnon") + field(p.status, "VmSwap")
}

// proportionalSize divides each page among the processes that share it, as they do after a fork.
func proportionalSize(p process) uint64 {
	const sameMemory = 1 // KCMP_VM
	parent := uintptr(field(p.status, "PPid"))
	if order, _, errno := unix.Syscall6(unix.SYS_KCMP, uintptr(p.pid), parent, sameMemory, 0, 0, 0); errno == 0 && order == 0 {
		return field(p.status, "Threads") * threadCost // as between vfork and exec
	}
	sums, err := os.ReadFile(p.thread + "/smaps_rollup")
	if err != nil {
		return residentSize(readProcess(p.pid)) // nothing if it has just ended
	}
	return p.overhead() + field(string(sums), "Pss_Anon") + field(string(sums), "SwapPss")
}

// addSharedMappings notes how far the process maps each object of shared anonymous memory, by its inode.
// Such an object counts whole, since its pages need not be in anybody's page tables.
func (p process) addSharedMappings(extents map[uint64]uint64) {
	for line := range strings.Lines(contentOf(p.thread + "/maps")) {
		if !strings.HasSuffix(line, " /dev/zero (deleted)\n") && !strings.Contains(line, " [anon_shmem:") {
			continue
		}
		var start, end, offset, inode uint64
		var rights, device string
		if _, err := fmt.Sscanf(line, "%x-%x %s %x %s %d", &start, &end, &rights, &offset, &device, &inode); err == nil {
			extents[inode] = max(extents[inode], offset+end-start)
		}
	}
}
