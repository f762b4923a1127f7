// Package installation says how to mend an incomplete one.
package installation

import (
	"runtime/debug"
	"strings"
)

// Remedy says how to get all of TrustedFS's programs, in the version of this one.
func Remedy() string {
	const module = "github.com/trustedfs/trustedfs"
	version := "latest"
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Path == module && info.Main.Sum != "" && strings.HasPrefix(info.Main.Version, "v") {
		version = info.Main.Version
	}
	return "To install all the programs, run 'CGO_ENABLED=0 go install " + module + "/.../cmd/...@" + version + "'.\n" +
		"  In a checkout, run 'make' or 'make install', which also build those of --placement linked"
}
