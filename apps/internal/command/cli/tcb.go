package cli

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/lab/tcb"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/manifest"
)

type tcbCommand struct {
	Manifest string            `arg:"" optional:"" help:"A TOML file of tasks. The default is the manifest of --placement."`
	Set      map[string]string `placeholder:"NAME=VALUE" mapsep:"none" help:"Set a variable of the manifest."`
	App      string            `placeholder:"TASK" help:"Analyse what this task must trust. A manifest with several apps needs this flag."`
	Program  string            `placeholder:"PROGRAM" help:"Use this program as the app, instead of tfs-search or the manifest's program. It is found as for 'tfs run'."`
	Source   []string          `placeholder:"DIR" sep:"none" help:"Count an outside program from the Go module in DIR. tfs also looks for the module around the program and the working directory."`
	POSIX    bool              `name:"posix" help:"Show the system that runs an unmodified program: sh, unless --program names another."`
	Share    bool              `help:"Show the system that serves a share."`
	DOT      bool              `name:"dot" help:"Print the capability graph for Graphviz."`
}

func (*tcbCommand) Help() string {
	return `TCB stands for trusted computing base. The command starts no task and needs no volume.`
}

func (c *tcbCommand) Run(g *globals) error {
	traits, err := g.traits()
	switch {
	case err != nil:
		return err
	case c.DOT && g.JSON:
		return exit.UsageError("give --dot or --json, not both")
	case c.Manifest == "" && len(c.Set) > 0:
		return exit.UsageError("--set needs a MANIFEST")
	case c.Share && (c.Manifest != "" || g.Placement != system.Split):
		return exit.UsageError("--share cannot be combined with a MANIFEST or with --placement")
	case c.POSIX && (c.Manifest != "" || traits.HoldsApp):
		return exit.UsageError("--posix cannot be combined with a MANIFEST, or with a placement such as --placement linked")
	case c.POSIX && traits.IsMinimal:
		return exit.UsageError(minimalCannot(runUnmodified).Error())
	case g.NoSandbox:
		return exit.UsageError("under --no-sandbox every task must be trusted; leave out --no-sandbox")
	}
	binaries, err := system.FindBinaries()
	if err != nil {
		return err
	}
	describe := c.written
	if c.Manifest == "" {
		describe = c.builtIn
	}
	tasks, app, err := describe(binaries, g.Placement)
	if err != nil {
		return err
	}
	counter := tcb.NewCounter(binaries)
	counter.Sources = c.Source
	report, err := counter.Analyse(tasks, app)
	switch {
	case err != nil:
		return err
	case g.JSON:
		return text.WriteJSON(os.Stdout, report)
	case c.DOT:
		return report.WriteDOT(os.Stdout)
	}
	return report.WriteTable(os.Stdout)
}

func (c *tcbCommand) builtIn(binaries string, placement system.Placement) ([]manifest.Task, string, error) {
	describe, name := tcb.BuiltIn, cmp.Or(c.Program, tcb.DefaultProgram)
	if c.POSIX {
		describe, name = tcb.BuiltInPOSIX, cmp.Or(c.Program, "sh")
	}
	program, err := findProgram(name, placement)
	if err != nil {
		return nil, "", err
	}
	if c.POSIX { // which looks for it in its own way
		program = name
	}
	tasks, app, err := describe(binaries, placement, map[bool]*system.Share{true: {}}[c.Share], program)
	if err != nil {
		return nil, "", err
	}
	app = cmp.Or(c.App, app)
	_, err = findApp(tasks, app)
	return tasks, app, err
}

func (c *tcbCommand) written(binaries string, placement system.Placement) ([]manifest.Task, string, error) {
	tasks, err := (&bootCommand{Manifest: c.Manifest, Set: c.Set}).read(system.Host{Binaries: binaries}, nil)
	if err != nil {
		return nil, "", err
	}
	app, err := findApp(tasks, c.App)
	if err != nil {
		return nil, "", err
	}
	if c.Program != "" && app.Allow&control.POSIX != 0 {
		return nil, "", exit.UsageError("--program cannot replace an unmodified program of a manifest")
	}
	if c.Program != "" {
		app.Binary, err = findProgram(c.Program, placement)
	}
	return tasks, app.Name, err
}

// findApp returns the named task. With no name it is the one that provides nothing, or else the last.
func findApp(tasks []manifest.Task, name string) (*manifest.Task, error) {
	var names, apps []string
	for _, task := range tasks {
		if names = append(names, task.Name); task.Provides == "" {
			apps = append(apps, task.Name)
		}
	}
	if name == "" && len(apps) > 1 {
		return nil, exit.UsageError("choose with --app among " + strings.Join(apps, ", "))
	}
	found := slices.Index(names, cmp.Or(name, strings.Join(apps, ""), names[len(names)-1]))
	if found < 0 {
		return nil, exit.UsageError(fmt.Sprintf("--app %s: the tasks are %s", name, strings.Join(names, ", ")))
	}
	return &tasks[found], nil
}
