package tcb

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/manifest"
	"github.com/trustedfs/trustedfs/kernel/posix"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// DefaultProgram is the app that stands for all when none is named.
const DefaultProgram = "tfs-search"

// BuiltIn returns the system that 'tfs run' boots for a program, and the name of the program's task.
// The share is nil for a private volume.
func BuiltIn(binaries string, placement system.Placement, share *system.Share, program string) (tasks []manifest.Task, app string, err error) {
	task := system.App("app", program, nil, system.DirectoryGrant("/", ipc.ReadWrite))
	// Nothing is booted, so the two directories need only lie apart.
	options := system.Options{Host: system.Host{Binaries: binaries, State: "/state"}, Store: os.DevNull, Share: share}
	options.Mode, options.Placement, options.App = sealedproto.ModeWrite, placement, task
	if tasks, err = options.Tasks(); err != nil {
		return nil, "", err
	}
	if placement != system.Linked {
		return append(tasks, manifest.Task{Task: task}), task.Name, nil
	}
	if !system.IsLinked(program) {
		return nil, "", fmt.Errorf("the linked placement needs a program built with '-tags linked', and there is none at %s", program)
	}
	return tasks, system.FSTask, nil
}

// BuiltInPOSIX is [BuiltIn] for 'tfs run --posix'.
func BuiltInPOSIX(binaries string, placement system.Placement, share *system.Share, program string) (tasks []manifest.Task, app string, err error) {
	options := system.Options{Host: system.Host{Binaries: binaries, State: "/state"}, Store: os.DevNull, Share: share}
	options.Mode, options.Placement, options.SkipsMapping = sealedproto.ModeWrite, placement, true
	if tasks, err = options.Tasks(); err != nil {
		return nil, "", err
	}
	task := control.Task{Name: "app", Binary: program, Trusted: true, Grants: []control.Grant{system.DirectoryGrant("/", ipc.ReadWrite)}}
	added, err := posix.Tasks(task, posix.Options{Binaries: binaries, Search: os.Getenv("PATH")})
	for _, one := range added {
		tasks = append(tasks, manifest.Task{Task: one})
	}
	return tasks, task.Name, err
}

// TrustedLines returns [Report.TrustedLines] for [DefaultProgram] in a placement.
func TrustedLines(binaries string, placement system.Placement) (int, error) {
	r, err := weighPlacement(binaries, placement)
	if err != nil {
		return 0, err
	}
	return r.TrustedLines, nil
}

// KeyLines returns [Report.KeyLines] for [DefaultProgram] in a placement.
func KeyLines(binaries string, placement system.Placement) (int, error) {
	r, err := weighPlacement(binaries, placement)
	if err != nil {
		return 0, err
	}
	return r.KeyLines, nil
}

// weighPlacement fails where a report would warn of its own lines, since a bare number cannot.
func weighPlacement(binaries string, placement system.Placement) (*Report, error) {
	tasks, app, err := BuiltIn(binaries, placement, nil, filepath.Join(binaries, placement.Program(DefaultProgram)))
	if err != nil {
		return nil, err
	}
	r, err := weigh(binaries, tasks, app)
	if err != nil {
		return nil, err
	}
	for _, task := range r.Tasks {
		if task.Trusted && (task.Code == nil || task.Code.Stale != "" || len(task.Code.Outside.Packages) > 0) {
			return nil, fmt.Errorf("%s is missing, or was not built from the same source as this program", task.Binary)
		}
	}
	return r, nil
}
