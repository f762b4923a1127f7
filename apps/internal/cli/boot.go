package cli

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/trustedfs/trustedfs/apps/internal/console"
	"github.com/trustedfs/trustedfs/apps/internal/exit"
	"github.com/trustedfs/trustedfs/apps/internal/placement"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/kernel/boot"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/manifest"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/stage"
)

type bootCommand struct {
	Manifest string            `arg:"" help:"A TOML file of tasks; see docs/manifest.md."`
	Set      map[string]string `placeholder:"NAME=VALUE" mapsep:"none" help:"Give a variable of the manifest its value."`
}

func (*bootCommand) Help() string {
	return `Runs until the tasks that provide nothing have ended, and exits as the first of them that failed. With no such task it runs until it is interrupted or a server ends.`
}

func (c *bootCommand) read(host system.Host, hidden []string) ([]manifest.Task, error) {
	written, err := placement.ReadManifest(c.Manifest)
	if errors.Is(err, placement.ErrTooLarge) {
		return nil, exit.UsageError(c.Manifest + ": " + err.Error())
	}
	if err != nil {
		return nil, err
	}
	directory, err := filepath.Abs(filepath.Dir(c.Manifest))
	if err != nil {
		return nil, err
	}
	variables := map[string]string{}
	if state, err := system.StateDirectory(); err == nil { // a system may have no use for it
		variables["state"] = state
	}
	maps.Copy(variables, c.Set)
	tasks, err := manifest.Parse(written, manifest.Context{Name: c.Manifest, Directory: directory, Binaries: host.Binaries, Variables: variables, Hidden: hidden})
	if err != nil {
		return nil, exit.UsageError(err.Error())
	}
	return tasks, nil
}

func (c *bootCommand) Run(g *globals) error {
	host, err := g.host()
	if err != nil {
		return err
	}
	described, err := c.read(host, g.hiddenPaths())
	if err != nil {
		return err
	}
	timers, err := stage.NewWindow()
	if err != nil {
		return err
	}
	defer timers.Close()
	host.State, _ = system.StateDirectory() // a system may have no use for it
	tasks, err := host.WithInputs(described, timers, sync.OnceValues(func() (sealedproto.Credential, error) { return g.credential(false, false) }))
	if err != nil {
		return err
	}
	running, err := host.Boot()
	if err != nil {
		return err
	}
	var user console.Console
	defer user.Close()
	return untilSignal(running.Shutdown, func() error {
		err := attachFirstProgram(&user, tasks)
		if err == nil {
			err = running.Start(tasks...)
		}
		if err == nil {
			err = await(running, tasks)
		}
		user.Close()
		if _, isOfApp := errors.AsType[exit.Code](err); isOfApp {
			_ = exit.Report(program, running.Shutdown()) // the app gives the code
		}
		return cmp.Or(err, running.Shutdown())
	})
}

// attachFirstProgram gives the terminal to the first unmodified program that has the standard streams.
func attachFirstProgram(user *console.Console, tasks []control.Task) error {
	if i := slices.IndexFunc(tasks, func(t control.Task) bool { return t.Streams && t.Allow&control.POSIX != 0 }); i >= 0 {
		return user.Attach(&tasks[i])
	}
	return nil
}

func await(running *boot.System, tasks []control.Task) error {
	var outcome exit.Code
	hasApps := false
	for _, task := range tasks {
		if task.Provides != "" {
			continue
		}
		ended, err := running.Wait(task.Name)
		if err != nil {
			return err
		}
		outcome, hasApps = cmp.Or(outcome, exit.Code(ended.Code())), true
	}
	if hasApps {
		return outcome.Err()
	}
	fmt.Fprintf(os.Stderr, "tfs: %d servers are running; interrupt to stop them\n", len(tasks))
	_, err := running.Wait(control.AnyTask)
	return cmp.Or(err, error(exit.Failure)) // the supervisor has said why
}
