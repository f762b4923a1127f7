package posixinit

import "github.com/trustedfs/trustedfs/kernel/internal/filter"

var thisArchitecture = filter.Always("fstatat")
