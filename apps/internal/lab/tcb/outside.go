package tcb

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/mod/modfile"
)

// ModuleAround returns the top and the path of the Go module that a directory is in, or nothing.
func ModuleAround(directory string) (root, modulePath string) {
	for root = directory; ; root = filepath.Dir(root) {
		if definition, err := os.ReadFile(filepath.Join(root, "go.mod")); err == nil {
			return root, modfile.ModulePath(definition)
		}
		if root == filepath.Dir(root) {
			return "", ""
		}
	}
}

// findSource returns the top of the module from which an outside program was built, or nothing.
func (c *Counter) findSource(b *binary, name string) string {
	places := append(slices.Clone(c.Sources), filepath.Dir(name), ".")
	if main := b.table.LookupFunc("main.main"); main != nil { // without -trimpath, the binary says where
		if compiled, _, _ := b.table.PCToLine(main.Entry); filepath.IsAbs(compiled) {
			places = append(places, filepath.Dir(compiled))
		}
	}
	for _, place := range places {
		absolute, _ := filepath.Abs(place) // then it is in no module
		if root, modulePath := ModuleAround(absolute); modulePath != "" && modulePath == b.Main.Path {
			return root
		}
	}
	return ""
}

// addOutside counts the packages of a program's own module, which needs no Go, and with Go also its libraries.
func (c *Counter) addOutside(b *binary, root string) error {
	tree, linked := newSource(os.DirFS(root)), ownFiles{}
	counted := map[string]countedPackage{}
	for queue := b.packages(); len(queue) > 0; queue = queue[1:] {
		if _, isSeen := counted[queue[0]]; isSeen || !within(queue[0], b.Main.Path) || b.moduleOf(queue[0]) != nil {
			continue
		}
		files, err := tree.filesOf(directoryIn(b.Main.Path, queue[0]), b)
		if err != nil || len(files) == 0 {
			return cmp.Or(err, fmt.Errorf("it lacks the package %s", queue[0]))
		}
		for name, f := range files {
			linked[name] = f
		}
		counted[queue[0]] = files.counted()
		queue = append(queue, counted[queue[0]].Imports...)
	}
	if why := contradiction(b, b.Main.Path, linked); why != "" {
		return fmt.Errorf("the program was built from other source: %s", why)
	}
	for importPath, one := range counted {
		c.known.Packages[b.key(importPath)] = one
	}
	_ = c.known.complete(func(args ...string) *exec.Cmd { // what it cannot count is shown as unknown
		command := exec.Command("go", args...)
		command.Dir, command.Env = root, append(os.Environ(), "GOPROXY=off", "GOTOOLCHAIN=local", "GOFLAGS=")
		return command
	}, b, c.own)
	return nil
}

func directoryIn(modulePath, importPath string) string {
	return cmp.Or(strings.TrimPrefix(strings.TrimPrefix(importPath, modulePath), "/"), ".")
}
