package tcb

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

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
	if traits, err := options.TraitsOf(placement); err != nil || !traits.HoldsApp {
		if !traits.CanMap {
			task.Grants = task.Grants[1:]
		}
		return append(tasks, manifest.Task{Task: task}), task.Name, err
	}
	host := &tasks[slices.IndexFunc(tasks, func(t manifest.Task) bool { return t.Binary == program })]
	if b, err := readBinary(program); err != nil || !slices.Contains(b.tags(), "linked") {
		return nil, "", fmt.Errorf("a placement in which the app shares a task needs a program built with '-tags linked', or by 'tfs placement build', and there is none at %s", program)
	}
	host.Grants = append(host.Grants, task.Grants...) // it gets them when it is launched
	return tasks, host.Name, nil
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

// A Size is that of the code which [DefaultProgram] trusts in a placement.
type Size struct {
	TrustedLines, KeyLines int // as in a [Report]
	// KeyComponentLines is KeyLines without the main packages, which only list components.
	KeyComponentLines int
	AppHoldsKeys      bool
	Tasks             int // the app's among them, the supervisor aside
}

// Size fails where a report would warn of its own lines, since a bare number cannot.
func (c *Counter) Size(placement system.Placement) (size Size, err error) {
	traits, err := system.Host{Binaries: c.binaries}.TraitsOf(placement)
	if err != nil {
		return size, err
	}
	tasks, app, err := BuiltIn(c.binaries, placement, nil, traits.Program(DefaultProgram))
	if err != nil {
		return size, err
	}
	r, g, err := c.analyseStatically(tasks, app)
	if err != nil {
		return size, err
	}
	withKeys := ownFiles{}
	for _, task := range r.Tasks {
		if task.Trusted && (task.Code == nil || task.Code.Stale != "") {
			return size, fmt.Errorf("%s is missing, or was not built from the same source as this program", task.Binary)
		}
		if task.HoldsKeys {
			maps.Copy(withKeys, task.Code.files)
		}
	}
	maps.DeleteFunc(withKeys, func(name string, _ ownFile) bool { return strings.Contains(name, "/cmd/") })
	return Size{r.TrustedLines, r.KeyLines, withKeys.total().Lines, g.app.HoldsKeys, len(tasks)}, nil
}
