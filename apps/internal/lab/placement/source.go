package placement

import (
	"fmt"
	"path"
	"slices"
	"strings"
)

// commands has the tasks whose main packages are in the tree. A test holds those to [Task.Source].
var commands = map[string]string{
	block: "l4linux-shim/cmd/tfs-block", sealed: "servers/sealed/cmd/tfs-sealed", dataspace: "servers/dataspace/cmd/tfs-dataspace",
	rm: "rm/cmd/tfs-rm", fs: "servers/fs/cmd/tfs-fs", "dataspace+fs": "servers/fused/cmd/tfs-fused",
}

// Command returns the directory of the task's main package, if the tree has one.
func (t *Task) Command() string { return commands[t.Group()] }

// Binary names the program of a task that does not hold the app.
func (t *Task) Binary() string {
	name := "tfs-" + t.Group()
	if t.Command() != "" {
		name = path.Base(t.Command())
	}
	if t.IsMinimal {
		name += "-" + MinimalTag
	}
	return name
}

// Tags returns those to build the task with. For an app, they also record which components it holds.
func (t *Task) Tags() []string {
	switch {
	case t.IsMinimal:
		return []string{MinimalTag}
	case t.HoldsApp:
		return []string{LinkedTag, GroupedTag, "holds." + strings.ReplaceAll(t.Group(), "+", ".")}
	}
	return nil
}

// Source returns the task's main package, or for an app a package that it must import.
func (t *Task) Source() []byte {
	name, imports, call := "main", []string{fmt.Sprintf("%q", module+"/servers/component")}, "func main() {\n\tcomponent.Main(\n"
	if t.HoldsApp {
		name, imports, call = "held", append(imports, fmt.Sprintf("%q", module+"/apps/app")), "func init() {\n\tapp.Link(\n"
	}
	for _, c := range t.components {
		name, imported := path.Base(c.importPath), fmt.Sprintf("%q", c.importPath)
		if !slices.Contains(names, c.name) { // its package may have any name
			name, imported = c.name+"Package", c.name+"Package "+imported
		}
		imports = append(imports, imported)
		call += fmt.Sprintf("\t\tcomponent.Named{Name: %q, Component: %s.Component()},\n", c.name, name)
	}
	slices.Sort(imports)
	return fmt.Appendf(nil, "package %s\n\nimport (\n\t%s\n)\n\n%s\t)\n}\n", name, strings.Join(imports, "\n\t"), call)
}
