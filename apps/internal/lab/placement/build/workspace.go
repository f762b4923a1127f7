package build

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/mod/modfile"

	"github.com/trustedfs/trustedfs"
	"github.com/trustedfs/trustedfs/apps/internal/lab/tcb"
)

const (
	module = "github.com/trustedfs/trustedfs"
	// generated is the module of the packages that list a task's components.
	generated = "placement"
)

// A workspace is a Go workspace of TrustedFS's source, the generated packages and the user's own.
type workspace struct {
	directory string
	goTool    string
	language  string // the line of go.mod that names the version of Go
	modules   []string
}

func newWorkspace(directory string) (*workspace, error) {
	definition, _ := trustedfs.Source.ReadFile("go.mod") // it is embedded
	parsed, err := modfile.ParseLax("go.mod", definition, nil)
	if err != nil {
		return nil, err
	}
	w := &workspace{directory: directory, language: "go " + parsed.Go.Version + "\n", modules: []string{filepath.Join(directory, "trustedfs")}}
	if w.goTool, err = exec.LookPath("go"); err != nil {
		return nil, fmt.Errorf("building a placement needs Go %s or later, and there is no 'go' in PATH.\n"+
			"  It also needs TrustedFS's source, which this program holds, and the libraries, which Go fetches unless it has them", parsed.Go.Version)
	}
	return w, cmp.Or(os.CopyFS(w.modules[0], trustedfs.Source), w.addModule(generated))
}

func (w *workspace) write(name string, content []byte) error {
	name = filepath.Join(w.directory, name)
	return cmp.Or(os.MkdirAll(filepath.Dir(name), 0o700), os.WriteFile(name, content, 0o600))
}

func (w *workspace) addModule(name string) error {
	return cmp.Or(w.write(name+"/go.mod", []byte("module "+name+"\n"+w.language)), w.use(filepath.Join(w.directory, name)))
}

func (w *workspace) use(root string) error {
	if !slices.Contains(w.modules, root) {
		w.modules = append(w.modules, root)
	}
	text := w.language
	for _, used := range w.modules {
		text += "use " + modfile.AutoQuote(used) + "\n"
	}
	return w.write("go.work", []byte(text))
}

// addPackage returns the import path of a user's directory, and the directory from which it is built.
// One that is in no module is copied into a new one.
func (w *workspace) addPackage(directory string) (importPath, built string, err error) {
	entries, err := os.ReadDir(directory)
	if err != nil {
		return "", "", err
	}
	entries = slices.DeleteFunc(entries, func(e os.DirEntry) bool { return e.IsDir() || filepath.Ext(e.Name()) != ".go" })
	if len(entries) == 0 {
		return "", "", fmt.Errorf("%s holds no Go file", directory)
	}
	if root, name := tcb.ModuleAround(directory); name != "" && name != module {
		return name + strings.TrimPrefix(directory, root), directory, w.use(root)
	}
	importPath = fmt.Sprint("own", len(w.modules), "/", filepath.Base(directory))
	for _, entry := range entries {
		content, err := os.ReadFile(filepath.Join(directory, entry.Name()))
		if err := cmp.Or(err, w.write(filepath.Join(importPath, entry.Name()), content)); err != nil {
			return "", "", err
		}
	}
	return importPath, filepath.Join(w.directory, importPath), w.addModule(filepath.Dir(importPath))
}

// command has the flags of 'make', so that Go's cache serves both.
func (w *workspace) command(ctx context.Context, args ...string) *exec.Cmd {
	command := exec.CommandContext(ctx, w.goTool, args...)
	command.Dir = w.directory
	command.Env = append(os.Environ(), "CGO_ENABLED=0", "GOFLAGS=-trimpath", "GOOS=", "GOARCH=", "GOWORK="+filepath.Join(w.directory, "go.work"), "GOTMPDIR="+w.directory)
	return command
}

func (w *workspace) build(ctx context.Context, tags []string, args ...string) error {
	output, err := w.command(ctx, append([]string{"build", "-buildvcs=false", "-ldflags=-w", "-tags=" + strings.Join(tags, ",")}, args...)...).CombinedOutput()
	if err != nil {
		return errors.Join(fmt.Errorf("go build: %w", err), errors.New(string(bytes.TrimSpace(output))))
	}
	return nil
}
