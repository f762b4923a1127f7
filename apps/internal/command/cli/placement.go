package cli

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/lab/placement"
	"github.com/trustedfs/trustedfs/apps/internal/lab/placement/build"
	"github.com/trustedfs/trustedfs/apps/system"
)

// findPlacement makes the path of a manifest absolute. A directory stands for the manifest in it.
func (g *globals) findPlacement() error {
	if slices.Contains(system.Placements(), g.Placement) {
		return nil
	}
	name := string(g.Placement)
	if info, err := os.Stat(name); err == nil && info.IsDir() {
		name = filepath.Join(name, placement.ManifestName)
	}
	if info, err := os.Stat(name); err != nil || g.Placement == "" || !info.Mode().IsRegular() {
		return fmt.Errorf("--placement must be split, fused, linked, nizza, minimal or a manifest's file, and %q is none of them", g.Placement)
	}
	g.Placement = system.Placement(resolve(name))
	return nil
}

// traits reports a mistake in the manifest before any passphrase is asked for.
func (g *globals) traits() (system.Traits, error) {
	binaries, err := system.FindBinaries()
	if err != nil {
		return system.Traits{}, err
	}
	traits, err := system.Host{Binaries: binaries}.TraitsOf(g.Placement)
	if err != nil {
		return traits, exit.UsageError(err.Error())
	}
	return traits, nil
}

// isMinimal is false for a manifest that cannot be read. Opening the volume reports that mistake.
func (g *globals) isMinimal() bool {
	traits, _ := g.traits()
	return traits.IsMinimal
}

const runUnmodified = "run unmodified programs"

// minimalCannot is the refusal of an action that the minimal servers are built without.
func minimalCannot(action string) error {
	return fmt.Errorf("the placement minimal cannot %s; use --placement split", action)
}

type placementCommand struct {
	Build placementBuildCommand `cmd:"" help:"Build the programs and the manifest of a split."`
}

type placementBuildCommand struct {
	Split        string   `arg:"" help:"The groups of components that share a process, as in rm+dataspace,fs+sealed. The components are app, rm, dataspace, fs, sealed and block. A component that is not named gets its own process. You can also give the name of a built-in placement."`
	Out          string   `required:"" placeholder:"DIR" help:"Put the programs and the manifest in DIR."`
	Between      []string `placeholder:"A,B=DIR" sep:"none" help:"Put your own component, the Go package in DIR, between the components A and B. The component is named after DIR, and a group can include it by that name."`
	App          []string `placeholder:"DIR" sep:"none" help:"Also build the app in DIR, for a split in which the app shares a process."`
	NoShortPaths bool     `help:"Send each page fault through the region mapper, and each read through the block server."`
	Minimal      bool     `help:"Use the fs server and the sealed memory of the placement minimal."`
}

func (*placementBuildCommand) Help() string {
	return `The command needs Go. It builds from the copy of TrustedFS's source that tfs contains. Each program links only its own components. If a split cannot work, the command refuses it and says why.`
}

// split returns the directories of the user's components, too.
func (c *placementBuildCommand) split() (split placement.Split, directories []string, err error) {
	split = placement.Named(c.Split)
	split.TakesLongPaths, split.IsMinimal = split.TakesLongPaths || c.NoShortPaths, split.IsMinimal || c.Minimal
	for _, written := range c.Between {
		pair, directory, _ := strings.Cut(written, "=")
		a, b, isPair := strings.Cut(pair, ",")
		if !isPair || directory == "" {
			return split, nil, fmt.Errorf("--between %s: write two components and a directory, as in app,fs=./audit", written)
		}
		own := placement.Own{Name: filepath.Base(resolve(directory))}
		if own.Server, err = placement.ServerBetween(a, b); err != nil {
			return split, nil, fmt.Errorf("--between: %w", err)
		}
		split.Own, directories = append(split.Own, own), append(directories, resolve(directory))
	}
	plan, err := split.Plan()
	if err == nil && len(c.App) > 0 && !slices.ContainsFunc(plan.Tasks, func(t *placement.Task) bool { return t.HoldsApp }) {
		err = fmt.Errorf("--app: in this split the app has a process of its own, so build the app as usual")
	}
	return split, directories, err
}

func (c *placementBuildCommand) Run(g *globals) error {
	split, directories, err := c.split()
	if err != nil {
		return exit.UsageError(err.Error())
	}
	binaries, err := system.FindBinaries()
	if err != nil {
		return err
	}
	if resolve(c.Out) == resolve(binaries) {
		return exit.UsageError("--out: this directory holds TrustedFS's own tasks")
	}
	if err := os.MkdirAll(c.Out, 0o777); err != nil {
		return err
	}
	return inScratch(c.Out, func(ctx context.Context, scratch string) error {
		builder, err := build.New(scratch, binaries, build.OwnApps...)
		for i := 0; i < len(directories) && err == nil; i++ {
			split.Own[i].ImportPath, err = builder.AddComponent(directories[i])
		}
		for i := 0; i < len(c.App) && err == nil; i++ {
			err = builder.AddApp(resolve(c.App[i]))
		}
		plan, unplanned := split.Plan()
		if err := cmp.Or(err, unplanned); err != nil {
			return err
		}
		if err := builder.Compile(ctx, plan); err != nil {
			return err
		}
		manifest, err := builder.Install(plan, c.Out)
		if err != nil {
			return err
		}
		return showPlan(plan, manifest, g.JSON)
	})
}

type builtPlacement struct {
	Manifest string   `json:"manifest"`
	Tasks    []string `json:"tasks"`
	Notes    []string `json:"notes"`
}

func showPlan(plan *placement.Plan, manifest string, asJSON bool) error {
	built := builtPlacement{Manifest: manifest, Notes: append([]string{}, plan.Notes...)}
	for _, task := range plan.Tasks {
		built.Tasks = append(built.Tasks, task.Group())
	}
	if asJSON {
		return text.WriteJSON(os.Stdout, built)
	}
	lines := append([]string{"Built the tasks " + strings.Join(built.Tasks, ", ") + "."}, built.Notes...)
	_, err := fmt.Printf("%s\nUse it with --placement %s\n", strings.Join(lines, "\n"), text.Quote(manifest))
	return err
}
