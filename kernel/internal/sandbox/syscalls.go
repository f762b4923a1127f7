package sandbox

import (
	seccomp "github.com/elastic/go-seccomp-bpf"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/kernel/control"
)

// A rule allows system calls, outright or when all conditions of one set hold.
// Everything else fails with EPERM.
type rule struct {
	names []string
	when  []seccomp.ArgumentConditions
}

func always(names ...string) rule { return rule{names: names} }

func when(name string, conditions ...seccomp.Condition) rule {
	return rule{[]string{name}, []seccomp.ArgumentConditions{conditions}}
}

func whenOneOf(name string, argument uint32, values ...uint64) rule {
	r := rule{names: []string{name}}
	for _, value := range values {
		r.when = append(r.when, seccomp.ArgumentConditions{is(argument, value)})
	}
	return r
}

func is(argument uint32, value uint64) seccomp.Condition {
	return seccomp.Condition{Argument: argument, Operation: seccomp.Equal, Value: value}
}

func hasAny(argument uint32, bits uint64) seccomp.Condition {
	return seccomp.Condition{Argument: argument, Operation: seccomp.BitsSet, Value: bits}
}

func hasNone(argument uint32, bits uint64) seccomp.Condition {
	return seccomp.Condition{Argument: argument, Operation: seccomp.BitsNotSet, Value: bits}
}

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

var everyTask = []rule{
	// Capabilities, and the other descriptors that the task was given.
	always("recvmsg", "sendmsg", "ppoll", "shutdown", "getsockopt"),
	always("read", "write", "readv", "writev", "pread64", "lseek", "fstat", "close", "dup", "dup3"),
	when("preadv2", is(5, unix.RWF_NOWAIT)), // for a descriptor that may be hostile
	// Not F_SETOWN or F_SETFL, which can send signals and change the caller's own
	// streams, nor locks, which would stall others.
	whenOneOf("fcntl", 1, unix.F_GETFD, unix.F_SETFD, unix.F_GETFL, unix.F_DUPFD_CLOEXEC, unix.F_GET_SEALS),
	// Paging, the queue length of a capability, and recognising a terminal. Not
	// TIOCSTI, which types into the user's shell.
	whenOneOf("ioctl", 1, uffdioAPI, uffdioRegister, uffdioWake, uffdioCopy, uffdioWriteProtect, uffdioPoison,
		unix.SIOCOUTQ, unix.TCGETS, unix.TIOCGWINSZ),
	// Faults in kernel mode would let a task hold kernel locks for ever.
	when("userfaultfd", hasAny(0, uffdUserModeOnly)),

	// Memory, except shared anonymous memory, which the quota would not count.
	always("munmap", "madvise", "mprotect", "mremap", "brk", "mincore"),
	always("mlock"), // for keys; RLIMIT_MEMLOCK bounds it
	{[]string{"mmap"}, []seccomp.ArgumentConditions{{hasNone(3, unix.MAP_SHARED)}, {hasNone(3, unix.MAP_ANONYMOUS)}}},

	// Threads, but no processes and no namespaces.
	when("clone", hasAny(0, unix.CLONE_THREAD), hasNone(0, namespaces)),
	always("futex", "exit", "exit_group", "sched_yield", "sched_getaffinity", "sched_setaffinity"),
	always("getcpu"), // to keep a chain of calls on one CPU
	always("set_tid_address", "set_robust_list", "rseq"), // C libraries, as they start

	// Signals, with which Go preempts goroutines. The PID namespace holds only the task.
	always("rt_sigaction", "rt_sigprocmask", "rt_sigreturn", "sigaltstack", "tgkill", "restart_syscall"),

	// Time, and Go's poller and profiler.
	always("clock_gettime", "clock_getres", "gettimeofday", "nanosleep", "clock_nanosleep"),
	always("epoll_create1", "epoll_ctl", "epoll_pwait", "eventfd2", "setitimer"),
	always("pipe2"), // go-fuse makes one as it starts; it leads nowhere but back

	// Facts about the task itself. Limits can only be lowered.
	always("getpid", "gettid", "getuid", "geteuid", "getgid", "getegid", "getrusage", "uname", "prlimit64"),
	always("getrandom"),
	// Naming threads and memory. Not PR_SET_PDEATHSIG, which would let a task outlive the supervisor.
	whenOneOf("prctl", 0, unix.PR_SET_VMA, unix.PR_SET_NAME),
}

// A server makes new capabilities.
var servers = []rule{
	when("socketpair", is(0, unix.AF_UNIX), is(1, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC)),
}

// Windows and the pages of mapped files.
var sharedMemory = []rule{
	always("memfd_create", "ftruncate", "fallocate"),
	whenOneOf("fcntl", 1, unix.F_ADD_SEALS),
}

// Plain files in the task's directories: no links, devices, modes or owners.
var files = []rule{
	always("openat", "openat2", "mkdirat", "unlinkat", "renameat", "getdents64", "fstatfs", "flock"),
	always("pwrite64", "ftruncate", "fallocate", "fadvise64", "fsync", "fdatasync", "syncfs", "sync_file_range"),
	always(fstatatName),
	always("statx"), // for a size that is not from a cache
}

// Connecting, but no listening, and no sockets of the host's own services.
var network = []rule{
	{[]string{"socket"}, []seccomp.ArgumentConditions{{is(0, unix.AF_INET), is(2, 0)}, {is(0, unix.AF_INET6), is(2, 0)}}},
	always("connect", "getsockname", "getpeername", "openat", fstatatName),
	// Not SO_LINGER, with which a socket that is passed on stalls whoever closes it.
	whenOneOf("setsockopt", 2, unix.TCP_NODELAY, unix.SO_KEEPALIVE, unix.TCP_KEEPIDLE, unix.TCP_KEEPINTVL, unix.TCP_KEEPCNT, unix.SO_BROADCAST, unix.IPV6_V6ONLY),
}

// Child processes, and what a dynamic loader, QEMU and mke2fs need besides files.
var programs = []rule{
	when("clone", hasNone(0, namespaces)),
	when("socketpair", is(0, unix.AF_UNIX)),
	whenOneOf("fcntl", 1, unix.F_SETFL, unix.F_OFD_GETLK, unix.F_OFD_SETLK), // QEMU locks its overlay
	always("execve", "wait4", "waitid", "kill", "fchdir", "getcwd", "statx", "statfs", "readlinkat", "faccessat", "faccessat2"),
	always("preadv", "pwritev", "signalfd4", "timerfd_create", "timerfd_settime", "getsockname", "getpeername", "sysinfo", "membarrier", "rt_sigtimedwait"),
	// The requests of type 0xAE are KVM's.
	when("ioctl", hasNone(1, 0x5100), hasAny(1, 0x8000), hasAny(1, 0x2000), hasAny(1, 0x800), hasAny(1, 0x400), hasAny(1, 0x200)),
	olderFileCalls,
}

func rulesFor(task *control.Task, execKey uint64) []rule {
	rules := append([]rule{thisArchitecture}, everyTask...)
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
	return append(rules, when("execveat", is(5, execKey)))
}
