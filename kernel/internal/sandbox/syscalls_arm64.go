package sandbox

import "github.com/trustedfs/trustedfs/kernel/internal/filter"

const fstatatName = "fstatat"

var thisArchitecture = filter.Always()

var olderFileCalls = filter.Always()
