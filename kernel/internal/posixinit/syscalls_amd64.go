package posixinit

import "github.com/trustedfs/trustedfs/kernel/internal/filter"

// Thread-local storage, and the older forms of calls that are allowed.
var thisArchitecture = filter.Always("arch_prctl", "newfstatat",
	"open", "creat", "stat", "lstat", "access", "getdents", "mkdir", "rmdir", "mknod", "unlink", "rename", "link", "symlink", "readlink",
	"chmod", "chown", "lchown", "utime", "utimes", "futimesat", "dup2", "pipe", "poll", "select", "pause", "epoll_create", "epoll_wait",
	"eventfd", "signalfd", "inotify_init", "fork", "vfork", "getpgrp", "alarm", "time")
