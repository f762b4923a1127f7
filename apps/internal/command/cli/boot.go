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

	"github.com/trustedfs/trustedfs/apps/internal/command/console"
	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/lab/placement"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/kernel/boot"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/manifest"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/stage"
)

type bootCommand struct {
	Manifest string            `arg:"" help:"A TOML file of tasks; see docs/manifest.md."`
	Set      map[string]string `placeholder:"NAME=VALUE" mapsep:"none" help:"Set a variable of the manifest."`
}

func (*bootCommand) Help() string {
	return `The system runs until its apps have ended. An app is a task that provides no service. The exit code is that of the first app that failed. A system without apps runs until it is interrupted or one of its servers ends.

If the manifest's store is mounted, the mount's servers replace the manifest's servers, and only the other tasks start.`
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
	host.State, _ = system.StateDirectory() // a system may have no use for it
	credential := sync.OnceValues(func() (sealedproto.Credential, error) {
		secret, err := g.credential(false, false)
		if len(g.recoveryKeys) > 1 { // a manifest need not name a store
			err = exit.UsageError(g.RecoveryFile + " holds several recovery keys; copy the right one into a file by itself")
		}
		return secret, err
	})
	guest, described, err := joinMount(host, described, credential)
	if err != nil {
		return err
	}
	timers, err := stage.NewWindow()
	if err != nil {
		return err
	}
	defer timers.Close()
	tasks, err := host.WithInputs(described, timers, credential)
	if err != nil {
		return err
	}
	if guest != nil {
		defer guest.withdrawRecord()
		return untilSignal(guest.Shutdown, func() error {
			return guest.finish(runTasks(guest.System, tasks, guest.announce))
		})
	}
	events, err := placement.ShareLog(tasks)
	if err != nil {
		return err
	}
	defer events.Close()
	booted, err := host.Boot()
	if err != nil {
		return err
	}
	var record running.Record
	defer record.Withdraw()
	return untilSignal(booted.Shutdown, func() error {
		err := runTasks(booted, tasks, func() error {
			if store := storeOf(described); store != "" && host.State != "" {
				return record.Announce(host.State, describeBooted(booted, store, host, timers, events))
			}
			return nil
		})
		if _, isOfApp := errors.AsType[exit.Code](err); isOfApp {
			_ = exit.Report(program, booted.Shutdown()) // the app gives the code
		}
		return cmp.Or(err, booted.Shutdown())
	})
}

func runTasks(booted *boot.System, tasks []control.Task, announce func() error) error {
	var user console.Console
	defer user.Close()
	err := attachFirstProgram(&user, tasks)
	if err == nil {
		err = booted.Start(tasks...)
	}
	if err == nil {
		err = announce()
	}
	if err == nil {
		err = await(booted, tasks)
	}
	return err
}

// attachFirstProgram gives the terminal to the first unmodified program that has the standard streams.
func attachFirstProgram(user *console.Console, tasks []control.Task) error {
	if i := slices.IndexFunc(tasks, func(t control.Task) bool { return t.Streams && t.Allow&control.POSIX != 0 }); i >= 0 {
		return user.Attach(&tasks[i])
	}
	return nil
}

func await(booted *boot.System, tasks []control.Task) error {
	var outcome exit.Code
	hasApps := false
	for _, task := range tasks {
		if task.Provides != "" {
			continue
		}
		ended, err := booted.Wait(task.Name)
		if err != nil {
			return err
		}
		outcome, hasApps = cmp.Or(outcome, exit.Code(ended.Code())), true
	}
	if hasApps {
		return outcome.Err()
	}
	fmt.Fprintf(os.Stderr, "tfs: running %s; interrupt to stop\n", text.Count(len(tasks), "server"))
	_, err := booted.Wait(control.AnyTask)
	return cmp.Or(err, error(exit.Failure)) // the supervisor has said why
}
