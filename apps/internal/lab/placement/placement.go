// Package placement turns a grouping of components into the manifest and the main packages of a system. It only plans;
// package build runs the Go compiler.
//
// It runs unconfined, in tfs and in other programs that boot a system, and no task links it. The user trusts it,
// because the manifests that it writes decide each task's grants. Of the project it may import only ipc, kernel/control
// and package stage.
package placement

import (
	"errors"
	"io"
	"os"
)

// The build tags that tell programs apart.
const (
	LinkedTag  = "linked"  // an app holds components: the fs server, unless it is grouped
	GroupedTag = "grouped" // a generated file of the app lists them
	MinimalTag = "minimal" // the fs server and sealed memory lack all that an app can do without
)

const (
	// ManifestName is that of a built placement's manifest.
	ManifestName = "placement.toml"
	// IdleApp names the program beside it that holds the app's components, for commands that run no app.
	IdleApp = "idle-app"

	maxManifestSize = 1 << 20
)

// Behind returns the name under which a server provides its service if other components stand in front of it.
// The first of those has the service's own name, so that no client need know of them.
func Behind(service string) string { return service + ".server" }

// ErrTooLarge is the failure of a file that is too large to be a manifest.
var ErrTooLarge = errors.New("a manifest can have at most 1 MiB")

// ReadManifest returns the text of a manifest.
func ReadManifest(name string) ([]byte, error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	written, err := io.ReadAll(io.LimitReader(file, maxManifestSize+1))
	if len(written) > maxManifestSize {
		return nil, ErrTooLarge
	}
	return written, err
}
