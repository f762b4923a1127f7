package sandbox

import "github.com/trustedfs/trustedfs/kernel/internal/filter"

const fstatatName = "newfstatat"

// Thread-local storage, and older forms of calls that C libraries still use.
var thisArchitecture = filter.Always("arch_prctl", "poll", "dup2", "time")

var olderFileCalls = filter.Always("access", "readlink", "unlink")
