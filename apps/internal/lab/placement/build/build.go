// Package build compiles the tasks of placements from the source that this program holds.
//
// It runs unconfined in tfs, and runs the Go compiler. Whoever uses a built placement trusts it, as they trust the
// installed binaries. No task links it. Of the project it may import only the embedded source and the packages
// placement and tcb.
package build

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/apps/internal/lab/placement"
	"github.com/trustedfs/trustedfs/apps/internal/lab/tcb"
)

// OwnApps are those of TrustedFS's programs that can hold components.
var OwnApps = []string{"tfs-bench", "tfs-gateway", "tfs-records", "tfs-search"}

const idleSource = `package main

import "` + module + `/apps/app"

func main() { app.Main(func() int { return 0 }) }
`

// A Builder compiles each program once, however many placements have it.
type Builder struct {
	*workspace
	binaries string // of this installation
	apps     []program
	// compiled has the programs of each task, by its tags and group.
	compiled map[string][]string
}

// A program is a main package.
type program struct{ name, directory string }

// New returns a builder that works in an empty directory. It builds those of [OwnApps] that are named.
func New(scratch, binaries string, apps ...string) (*Builder, error) {
	w, err := newWorkspace(scratch)
	if err != nil {
		return nil, err
	}
	b := &Builder{workspace: w, binaries: binaries, compiled: map[string][]string{}}
	b.apps = []program{{placement.IdleApp, filepath.Join(scratch, generated, placement.IdleApp)}}
	for _, name := range apps {
		b.apps = append(b.apps, program{name, filepath.Join(w.modules[0], "apps/cmd", name)})
	}
	return b, w.write(path.Join(generated, placement.IdleApp, "main.go"), []byte(idleSource))
}

// AddComponent returns the import path of the user's package in a directory.
func (b *Builder) AddComponent(directory string) (string, error) {
	importPath, _, err := b.addPackage(directory)
	return importPath, err
}

// AddApp adds the user's program in a directory to the build. The program is named after the directory.
func (b *Builder) AddApp(directory string) error {
	name := filepath.Base(directory)
	if strings.HasPrefix(name, "tfs-") || name == placement.ManifestName || name == tcb.InventoryName || slices.ContainsFunc(b.apps, func(p program) bool { return p.name == name }) {
		return fmt.Errorf("an app is named after its directory, and %q is taken", name)
	}
	_, built, err := b.addPackage(directory)
	b.apps = append(b.apps, program{name, built})
	return err
}

func keyOf(t *placement.Task) string { return strings.Join(append(t.Tags(), t.Group()), ",") }

// Compile builds all that the plans need, and counts it for 'tfs tcb'.
func (b *Builder) Compile(ctx context.Context, plans ...*placement.Plan) error {
	var all []string
	for _, plan := range plans {
		for _, t := range plan.Tasks {
			if b.compiled[keyOf(t)] != nil {
				continue
			}
			compile := b.compileServer
			if t.HoldsApp {
				compile = b.compileApps
			}
			programs, err := compile(ctx, t, fmt.Sprint("task", len(b.compiled)))
			if err != nil {
				return err
			}
			b.compiled[keyOf(t)], all = programs, append(all, programs...)
		}
	}
	return tcb.WriteInventory(func(args ...string) *exec.Cmd { return b.command(ctx, args...) }, all, b.binaries, b.directory)
}

func (b *Builder) compileServer(ctx context.Context, t *placement.Task, name string) ([]string, error) {
	main, binary := path.Join(module, t.Command()), filepath.Join(b.directory, name, t.Binary())
	if t.Command() == "" {
		main = path.Join(generated, strings.ReplaceAll(t.Group(), "+", "-"))
		if err := b.write(main+"/main.go", t.Source()); err != nil {
			return nil, err
		}
	}
	return []string{binary}, b.build(ctx, t.Tags(), "-o", binary, main)
}

// compileApps has Go add a file to each app's package, and leaves its directory alone.
func (b *Builder) compileApps(ctx context.Context, t *placement.Task, name string) (binaries []string, err error) {
	held, importer := path.Join(generated, strings.ReplaceAll(t.Group(), "+", "-")), path.Join(name, "importer.go")
	overlay := struct{ Replace map[string]string }{map[string]string{}}
	for _, app := range b.apps {
		overlay.Replace[filepath.Join(app.directory, "held_components.go")] = filepath.Join(b.directory, importer)
	}
	encoded, err := json.Marshal(overlay)
	err = cmp.Or(err, b.write(held+"/held.go", t.Source()), b.write(importer, fmt.Appendf(nil, "package main\n\nimport _ %q\n", held)), b.write(name+"/overlay.json", encoded))
	for i := 0; i < len(b.apps) && err == nil; i++ {
		binaries = append(binaries, filepath.Join(b.directory, name, b.apps[i].name))
		err = b.build(ctx, t.Tags(), "-overlay", filepath.Join(b.directory, name, "overlay.json"), "-o", binaries[i], b.apps[i].directory)
	}
	return binaries, err
}

// Install puts a plan that was compiled into a directory on the builder's file system, and returns its manifest.
func (b *Builder) Install(plan *placement.Plan, directory string) (manifest string, err error) {
	files := []string{filepath.Join(b.directory, tcb.InventoryName)}
	for _, t := range plan.Tasks {
		files = append(files, b.compiled[keyOf(t)]...)
	}
	manifest, draft := filepath.Join(directory, placement.ManifestName), filepath.Join(b.directory, "installing")
	if err := os.MkdirAll(directory, 0o777); err != nil {
		return "", err
	}
	if err := os.Remove(manifest); err != nil && !os.IsNotExist(err) { // an interruption must not leave it with other programs
		return "", err
	}
	for _, file := range files {
		if err := cmp.Or(linkOrCopy(file, draft), os.Rename(draft, filepath.Join(directory, filepath.Base(file)))); err != nil {
			return "", err
		}
	}
	return manifest, cmp.Or(os.WriteFile(draft, plan.Manifest("./"), 0o666), os.Rename(draft, manifest))
}

func linkOrCopy(from, to string) error {
	if os.Link(from, to) == nil {
		return nil
	}
	content, err := os.ReadFile(from)
	return cmp.Or(err, os.WriteFile(to, content, 0o777))
}
