package posixinit

import (
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/kernel/internal/filter"
	"github.com/trustedfs/trustedfs/kernel/internal/isolation"
)

// systemCalls are what a program may call. All others fail with ENOSYS, on which programs fall back as on an older
// kernel. That includes clone3, whose flags a filter cannot see, and memfd_create, whose memory the quota would not count.
var systemCalls = []filter.Rule{
	// Descriptors and files. The view decides which those are.
	filter.Always("read", "write", "readv", "writev", "pread64", "pwrite64", "preadv", "pwritev", "preadv2", "pwritev2", "lseek",
		"close", "close_range", "dup", "dup3", "pipe2", "sendfile", "splice", "tee", "copy_file_range", "flock"),
	filter.Always("openat", "openat2", "getdents64", "mkdirat", "mknodat", "unlinkat", "renameat", "renameat2", "linkat", "symlinkat", "readlinkat",
		"truncate", "ftruncate", "fallocate", "fadvise64", "readahead", "fsync", "fdatasync", "sync", "syncfs", "sync_file_range"),
	filter.Always("fstat", "statx", "statfs", "fstatfs", "faccessat", "faccessat2", "fchmod", "fchmodat", "fchmodat2", "fchown", "fchownat", "utimensat",
		"getcwd", "chdir", "fchdir", "umask"),
	filter.Always("getxattr", "lgetxattr", "fgetxattr", "setxattr", "lsetxattr", "fsetxattr", "listxattr", "llistxattr", "flistxattr",
		"removexattr", "lremovexattr", "fremovexattr", "inotify_init1", "inotify_add_watch", "inotify_rm_watch"),
	// Not leases, which would stall the host's programs.
	filter.WhenOneOf("fcntl", 1, unix.F_DUPFD, unix.F_DUPFD_CLOEXEC, unix.F_GETFD, unix.F_SETFD, unix.F_GETFL, unix.F_SETFL,
		unix.F_GETLK, unix.F_SETLK, unix.F_SETLKW, unix.F_OFD_GETLK, unix.F_OFD_SETLK, unix.F_OFD_SETLKW,
		unix.F_GETOWN, unix.F_SETOWN, unix.F_GETOWN_EX, unix.F_SETOWN_EX, unix.F_GETPIPE_SZ, unix.F_SETPIPE_SZ),
	filter.Refuse(unix.EINVAL, "fcntl"),

	// Terminals and job control. Not TIOCSTI or TIOCLINUX, which type, nor TIOCSETD, which loads drivers.
	ioctls(unix.TCGETS, unix.TCSETS, unix.TCSETSW, unix.TCSETSF, unix.TCGETS2, unix.TCSETS2, unix.TCSETSW2, unix.TCSETSF2, unix.TCSBRK, unix.TCXONC, unix.TCFLSH),
	ioctls(unix.TIOCGWINSZ, unix.TIOCSWINSZ, unix.TIOCGPGRP, unix.TIOCSPGRP, unix.TIOCGSID, unix.TIOCSCTTY, unix.TIOCNOTTY,
		unix.TIOCGPTN, unix.TIOCSPTLCK, unix.TIOCGPTPEER, unix.TIOCPKT),
	ioctls(unix.TIOCINQ, unix.TIOCOUTQ, fionbio, fioclex, fionclex),
	filter.Refuse(unix.ENOTTY, "ioctl"),

	// Waiting.
	filter.Always("futex", "futex_waitv", "ppoll", "pselect6", "epoll_create1", "epoll_ctl", "epoll_pwait", "epoll_pwait2", "eventfd2", "signalfd4"),

	// Memory. The quota counts System V's shared memory, but could not count its semaphores or queues.
	filter.Always("brk", "mmap", "munmap", "mremap", "mprotect", "madvise", "msync", "mincore", "mlock", "mlock2", "munlock", "mlockall", "munlockall",
		"membarrier", "shmget", "shmat", "shmdt", "shmctl"),

	// Processes and threads, but no namespaces. The PID namespace holds only the program's own.
	filter.When("clone", filter.HasNone(0, isolation.Namespaces)),
	filter.Always("execve", "execveat", "exit", "exit_group", "wait4", "waitid", "set_tid_address", "set_robust_list", "rseq", "pidfd_open",
		"getpid", "getppid", "gettid", "getpgid", "setpgid", "getsid", "setsid"),
	filter.Always("sched_yield", "sched_getaffinity", "sched_setaffinity", "sched_getparam", "sched_setparam", "sched_getscheduler", "sched_setscheduler",
		"sched_get_priority_max", "sched_get_priority_min", "getpriority", "setpriority", "ioprio_get", "ioprio_set", "getcpu"),
	filter.When("prlimit64", filter.Is(0, 0)), // only a process's own limits: process 1 enforces the quota
	filter.When("kcmp", filter.Is(2, 1)),      // with which process 1 tells whether two processes have one memory
	filter.WhenOneOf("personality", 0, 0, 0xffffffff),
	filter.WhenOneOf("prctl", 0, unix.PR_GET_NAME, unix.PR_SET_NAME, unix.PR_SET_VMA, unix.PR_GET_PDEATHSIG, unix.PR_SET_PDEATHSIG,
		unix.PR_GET_DUMPABLE, unix.PR_SET_DUMPABLE, unix.PR_GET_NO_NEW_PRIVS, unix.PR_SET_NO_NEW_PRIVS, unix.PR_CAPBSET_READ,
		unix.PR_GET_CHILD_SUBREAPER, unix.PR_SET_CHILD_SUBREAPER, unix.PR_GET_TIMERSLACK, unix.PR_SET_TIMERSLACK),
	filter.Refuse(unix.EINVAL, "prctl"),

	// Signals.
	filter.Always("rt_sigaction", "rt_sigprocmask", "rt_sigreturn", "rt_sigpending", "rt_sigsuspend", "rt_sigtimedwait", "rt_sigqueueinfo", "rt_tgsigqueueinfo",
		"sigaltstack", "kill", "tkill", "tgkill", "pidfd_send_signal", "restart_syscall"),

	// Time.
	filter.Always("clock_gettime", "clock_getres", "gettimeofday", "nanosleep", "clock_nanosleep", "getitimer", "setitimer", "times",
		"timer_create", "timer_settime", "timer_gettime", "timer_getoverrun", "timer_delete", "timerfd_create", "timerfd_settime", "timerfd_gettime"),

	// Identity. There is one user and one group to choose from, and no capability.
	filter.Always("getuid", "geteuid", "getresuid", "getgid", "getegid", "getresgid", "getgroups", "capget", "capset",
		"setuid", "setreuid", "setresuid", "setfsuid", "setgid", "setregid", "setresgid", "setfsgid", "setgroups"),
	filter.Always("uname", "sysinfo", "getrusage", "getrlimit", "setrlimit", "getrandom"),

	// Unix sockets, whose abstract names belong to the program's own network namespace.
	filter.When("socket", filter.Is(0, unix.AF_UNIX)),
	filter.When("socketpair", filter.Is(0, unix.AF_UNIX)),
	filter.Refuse(unix.EAFNOSUPPORT, "socket", "socketpair"),
	filter.Always("bind", "listen", "accept", "accept4", "connect", "shutdown", "getsockname", "getpeername", "getsockopt", "setsockopt",
		"sendto", "recvfrom", "sendmsg", "recvmsg", "sendmmsg", "recvmmsg"),

	thisArchitecture,

	// These would fail in any case. EPERM tells their callers that no older way will do.
	filter.Refuse(unix.EPERM, "clone", "unshare", "setns", "mount", "umount2", "chroot", "pivot_root", "ptrace", "process_vm_readv", "process_vm_writev",
		"bpf", "perf_event_open", "userfaultfd", "io_uring_setup", "add_key", "request_key", "keyctl", "prlimit64", "personality"),
}

// From asm-generic/ioctls.h.
const (
	fionbio  = 0x5421
	fionclex = 0x5450
	fioclex  = 0x5451
)

// ioctls also allows each request as musl passes it, which extends its sign.
func ioctls(requests ...uint64) filter.Rule {
	for _, request := range requests {
		if extended := uint64(int32(request)); extended != request {
			requests = append(requests, extended)
		}
	}
	return filter.WhenOneOf("ioctl", 1, requests...)
}
