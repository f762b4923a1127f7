// Package trustedfs holds the source that it was built from, so that 'tfs tcb' can count it, and
// 'tfs placement build' compile it, where no checkout is. It lies here because embedding only reaches downwards.
// No task links it.
package trustedfs

import "embed"

// Source holds every folder from which a task is built.
//
//go:embed go.mod go.sum apps ipc kernel l4linux-shim rm servers
var Source embed.FS
