package sandbox

import (
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/internal/filter"
	"github.com/trustedfs/trustedfs/kernel/internal/isolation"
)

// From linux/userfaultfd.h.
const (
	uffdUserModeOnly   = 1
	uffdioAPI          = 0xc018aa3f
	uffdioRegister     = 0xc020aa00
	uffdioWake         = 0x8010aa02
	uffdioCopy         = 0xc028aa03
	uffdioWriteProtect = 0xc018aa06
	uffdioPoison       = 0xc020aa08
)

var everyTask = []filter.Rule{
	// Capabilities, and the other descriptors that the task was given.
	filter.Always("recvmsg", "sendmsg", "ppoll", "shutdown", "getsockopt"),
	filter.Always("read", "write", "readv", "writev", "pread64", "lseek", "fstat", "close", "dup", "dup3"),
	filter.When("preadv2", filter.Is(5, unix.RWF_NOWAIT)), // for a descriptor that may be hostile
	// Not F_SETOWN or F_SETFL, which can send signals and change the caller's own
	// streams, nor locks, which would stall others.
	filter.WhenOneOf("fcntl", 1, unix.F_GETFD, unix.F_SETFD, unix.F_GETFL, unix.F_DUPFD_CLOEXEC, unix.F_GET_SEALS),
	// Paging, the queue length of a capability, and recognising a terminal. Not
	// TIOCSTI, which types into the user's shell.
	filter.WhenOneOf("ioctl", 1, uffdioAPI, uffdioRegister, uffdioWake, uffdioCopy, uffdioWriteProtect, uffdioPoison,
		unix.SIOCOUTQ, unix.TCGETS, unix.TIOCGWINSZ),
	// Faults in kernel mode would let a task hold kernel locks for ever.
	filter.When("userfaultfd", filter.HasAny(0, uffdUserModeOnly)),

	// Memory, except shared anonymous memory, which the quota would not count.
	filter.Always("munmap", "madvise", "mprotect", "mremap", "brk", "mincore"),
	filter.Always("mlock"), // for keys; RLIMIT_MEMLOCK bounds it
	filter.When("mmap", filter.HasNone(3, unix.MAP_SHARED)),
	filter.When("mmap", filter.HasNone(3, unix.MAP_ANONYMOUS)),

	// Threads, but no processes and no namespaces.
	filter.When("clone", filter.HasAny(0, unix.CLONE_THREAD), filter.HasNone(0, isolation.Namespaces)),
	filter.Always("futex", "exit", "exit_group", "sched_yield", "sched_getaffinity", "sched_setaffinity"),
	filter.Always("getcpu"), // to keep a chain of calls on one CPU
	filter.Always("set_tid_address", "set_robust_list", "rseq"), // C libraries, as they start

	// Signals, with which Go preempts goroutines. The PID namespace holds only the task.
	filter.Always("rt_sigaction", "rt_sigprocmask", "rt_sigreturn", "sigaltstack", "tgkill", "restart_syscall"),

	// Time, and Go's poller and profiler.
	filter.Always("clock_gettime", "clock_getres", "gettimeofday", "nanosleep", "clock_nanosleep"),
	filter.Always("epoll_create1", "epoll_ctl", "epoll_pwait", "eventfd2", "setitimer"),
	filter.Always("pipe2"), // go-fuse makes one as it starts; it leads nowhere but back

	// Facts about the task itself. Limits can only be lowered.
	filter.Always("getpid", "gettid", "getuid", "geteuid", "getgid", "getegid", "getrusage", "uname", "prlimit64"),
	filter.Always("getrandom"),
	// Naming threads and memory. Not PR_SET_PDEATHSIG, which would let a task outlive the supervisor.
	filter.WhenOneOf("prctl", 0, unix.PR_SET_VMA, unix.PR_SET_NAME),
}

// A server makes new capabilities.
var servers = []filter.Rule{
	filter.When("socketpair", filter.Is(0, unix.AF_UNIX), filter.Is(1, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC)),
}

// Windows and the pages of mapped files.
var sharedMemory = []filter.Rule{
	filter.Always("memfd_create", "ftruncate", "fallocate"),
	filter.WhenOneOf("fcntl", 1, unix.F_ADD_SEALS),
}

// Plain files in the task's directories: no links, devices, modes or owners.
var files = []filter.Rule{
	filter.Always("openat", "openat2", "mkdirat", "unlinkat", "renameat", "getdents64", "fstatfs", "flock"),
	filter.Always("pwrite64", "ftruncate", "fallocate", "fadvise64", "fsync", "fdatasync", "syncfs", "sync_file_range"),
	filter.Always(fstatatName),
	filter.Always("statx"), // for a size that is not from a cache
}

// Connecting, but no listening, and no sockets of the host's own services.
var network = []filter.Rule{
	filter.When("socket", filter.Is(0, unix.AF_INET), filter.Is(2, 0)),
	filter.When("socket", filter.Is(0, unix.AF_INET6), filter.Is(2, 0)),
	filter.Always("connect", "getsockname", "getpeername", "openat", fstatatName),
	// Not SO_LINGER, with which a socket that is passed on stalls whoever closes it.
	filter.WhenOneOf("setsockopt", 2, unix.TCP_NODELAY, unix.SO_KEEPALIVE, unix.TCP_KEEPIDLE, unix.TCP_KEEPINTVL, unix.TCP_KEEPCNT, unix.SO_BROADCAST, unix.IPV6_V6ONLY),
}

// Child processes, and what a dynamic loader, QEMU and mke2fs need besides files.
var programs = []filter.Rule{
	filter.When("clone", filter.HasNone(0, isolation.Namespaces)),
	filter.When("socketpair", filter.Is(0, unix.AF_UNIX)),
	filter.WhenOneOf("fcntl", 1, unix.F_SETFL, unix.F_OFD_GETLK, unix.F_OFD_SETLK), // QEMU locks its overlay
	filter.Always("execve", "wait4", "waitid", "kill", "fchdir", "getcwd", "statx", "statfs", "readlinkat", "faccessat", "faccessat2"),
	filter.Always("preadv", "pwritev", "signalfd4", "timerfd_create", "timerfd_settime", "getsockname", "getpeername", "sysinfo", "membarrier", "rt_sigtimedwait"),
	// The requests of type 0xAE are KVM's.
	filter.When("ioctl", filter.HasNone(1, 0x5100), filter.HasAny(1, 0x8000), filter.HasAny(1, 0x2000), filter.HasAny(1, 0x800), filter.HasAny(1, 0x400), filter.HasAny(1, 0x200)),
	olderFileCalls,
}

// rulesFor returns what a task may call. Everything else fails with EPERM.
func rulesFor(task *control.Task, execKey uint64) []filter.Rule {
	// C libraries fall back from clone3, whose flags a filter cannot see, only on ENOSYS.
	rules := append([]filter.Rule{filter.Refuse(unix.ENOSYS, "clone3"), thisArchitecture}, everyTask...)
	if task.Provides != "" || task.Allow&control.Capabilities != 0 {
		rules = append(rules, servers...)
	}
	if task.Allow&control.SharedMemory != 0 {
		rules = append(rules, sharedMemory...)
	}
	if len(task.Directories) > 0 {
		rules = append(rules, files...)
	}
	if task.Allow&control.Network != 0 {
		rules = append(rules, network...)
	}
	if task.Allow&control.Programs != 0 {
		rules = append(rules, programs...)
	}
	// The loader must exec under the filter, and the task must not. execveat has
	// no sixth argument; the filter demands a secret there, which exec wipes out.
	return append(rules, filter.When("execveat", filter.Is(5, execKey)))
}
