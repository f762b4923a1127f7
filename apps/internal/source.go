// Package internal holds the source of the packages below it, which stands in
// for Go's on a machine that lacks that.
package internal

import (
	"context"
	"embed"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

//go:embed */*.go
var source embed.FS

// SourceTree returns a real source tree: Go's own, or else one that it writes below scratch.
func SourceTree(ctx context.Context, scratch string) (string, error) {
	root, _ := exec.CommandContext(ctx, "go", "env", "GOROOT").Output() // Go need not be installed
	tree := filepath.Join(strings.TrimSpace(string(root)), "src")
	if _, err := os.Stat(filepath.Join(tree, "go.mod")); err == nil && len(root) > 0 {
		return filepath.EvalSymlinks(tree) // Debian's Go links to its source
	}
	tree = filepath.Join(scratch, "source")
	return tree, os.CopyFS(tree, source)
}
