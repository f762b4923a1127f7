// Package sampletree gives the demo and the benchmarks a real tree of source files to work on.
//
// It runs unconfined in tfs, and no task links it. Of the project it may import only the embedded source.
package sampletree

import (
	"context"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/trustedfs/trustedfs"
)

// Find returns the tree: Go's own source, or on a machine without Go a part of this project's, which it writes below scratch.
func Find(ctx context.Context, scratch string) (string, error) {
	root, _ := exec.CommandContext(ctx, "go", "env", "GOROOT").Output() // Go need not be installed
	tree := filepath.Join(strings.TrimSpace(string(root)), "src")
	if _, err := os.Stat(filepath.Join(tree, "go.mod")); err == nil && len(root) > 0 {
		return filepath.EvalSymlinks(tree) // Debian's Go links to its source
	}
	source, err := fs.Sub(trustedfs.Source, "apps/internal")
	if err != nil {
		return "", err
	}
	tree = filepath.Join(scratch, "source")
	return tree, os.CopyFS(tree, source)
}
