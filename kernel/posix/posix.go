// Package posix runs unmodified programs as apps.
//
// [Tasks] turns an app into one gateway for each grant, and a task that runs tfs-posix. tfs-posix mounts the gateways
// in its own namespaces, confines itself, and stays as process 1 of the program and its children.
//
// The user trusts this package to show the program only what was granted. The program is not trusted, and the
// supervisor links none of the package. Of this module, it may import only ipc and packages under kernel.
package posix

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/internal/posixinit/plan"
)

// DefaultDescriptors suits programs that were not written for a quota. It holds for each process.
const DefaultDescriptors = 16384

// A gateway that is told to stop may still have to wait for the store.
const gatewayStopTimeout = 10 * time.Minute

// A Bind shows a file or directory of the host at the same path.
type Bind struct {
	Host     string // absolute
	Writable bool
}

// Options is what a program gets beyond its task.
type Options struct {
	Binaries string // the directory of TrustedFS's own programs
	Binds    []Bind
	// Hidden are host paths that no bind may show, such as the store and the state directory.
	Hidden  []string
	Workdir string // by default the first grant, or else /
	Umask   fs.FileMode
	// Search is the user's PATH. The directories in it that the program can see come first in the program's own PATH.
	Search string
}

// An Error is a value that cannot be used.
type Error struct {
	Setting string // "grant", "bind" or "workdir"
	Value   string
	Cause   string
}

func (e *Error) Error() string { return fmt.Sprintf("%s %s: %s", e.Setting, e.Value, e.Cause) }

// Tasks returns the tasks that run app.Binary, which is found as a shell would find it. Each grant must be for
// a directory, and appears at the path that is its name. The last task has the app's name, streams and quotas.
func Tasks(app control.Task, options Options) (tasks []control.Task, err error) {
	p := &plan.Plan{Task: app.Name, Memory: app.Memory, Umask: uint32(options.Umask & fs.ModePerm), Workdir: options.Workdir, Hidden: mountedVolumes()}
	for _, hidden := range options.Hidden {
		if resolved, err := filepath.EvalSymlinks(hidden); err == nil && filepath.IsAbs(resolved) {
			p.Hidden = append(p.Hidden, resolved)
		}
	}
	directories := app.Grants
	app.Grants = nil
	for i, grant := range directories {
		mount := plan.Mount{Path: path.Join("/", grant.Name), Writable: grant.Rights.Has(ipc.Write)}
		if err := addGrant(p, mount); err != nil {
			return nil, err
		}
		gateway := gatewayFor(grant, fmt.Sprintf("%s.gateway%d", app.Name, i+1), options.Binaries)
		gateway.Manifest, p.Workdir = app.Manifest, cmp.Or(p.Workdir, mount.Path)
		tasks, app.Grants = append(tasks, gateway), append(app.Grants, control.Grant{Name: mount.Path, Service: gateway.Provides, Rights: ipc.Read})
	}
	for _, bind := range options.Binds {
		if err := addBind(p, bind); err != nil {
			return nil, err
		}
	}
	if p.Workdir = cmp.Or(p.Workdir, "/"); !path.IsAbs(p.Workdir) {
		return nil, &Error{"workdir", p.Workdir, "write an absolute path, as the program sees it"}
	}
	slices.SortFunc(p.Mounts, func(a, b plan.Mount) int { return strings.Compare(a.Path, b.Path) })
	setEnvironment(p, options.Search, app.Env)
	app.Args = append([]string{locate(p, app.Binary, options)}, app.Args...)
	app.Binary, app.Env, app.Allow = filepath.Join(options.Binaries, InitProgram), []string{plan.Variable + "=" + p.Encode()}, control.POSIX
	return append(tasks, app), nil
}

func gatewayFor(grant control.Grant, name, binaries string) control.Task {
	grant.Name, grant.Rights = DirectoryName, grant.Rights|ipc.Manage // to pin what the kernel knows
	return control.Task{
		Name: name, Provides: name, Binary: filepath.Join(binaries, GatewayProgram), Trusted: true, Grants: []control.Grant{grant},
		Memory: control.DefaultMemory, Descriptors: control.DefaultDescriptors, StopTimeout: gatewayStopTimeout,
	}
}

func isWithinAny(name string, directories ...string) bool {
	return slices.ContainsFunc(directories, func(directory string) bool { return plan.Within(name, directory) })
}

func isTaken(p *plan.Plan, name string) bool {
	return slices.ContainsFunc(p.Mounts, func(m plan.Mount) bool { return m.Path == name })
}

func addGrant(p *plan.Plan, mount plan.Mount) error {
	switch {
	case isWithinAny(mount.Path, "/proc", "/dev") || isWithinAny(mount.Path, plan.SystemDirectories...):
		return &Error{"grant", mount.Path, "a program needs that path for the host's own files; move the directory in the volume"}
	case isTaken(p, mount.Path):
		return &Error{"grant", mount.Path, "it is granted twice"}
	}
	p.Mounts = append(p.Mounts, mount)
	return nil
}

func addBind(p *plan.Plan, bind Bind) error {
	target := filepath.Clean(bind.Host)
	source, err := filepath.EvalSymlinks(target)
	var cause string
	switch {
	case !filepath.IsAbs(target):
		cause = "write an absolute path"
	case os.IsNotExist(err):
		cause = "the host has no such file or directory"
	case err != nil:
		cause = err.Error()
	case source == "/" || target == "/" || target == "/dev" || isWithinAny(source, "/proc") || isWithinAny(target, "/proc"):
		cause = "a program has its own /, /proc and /dev"
	case isWithinAny(source, p.Hidden...):
		cause = "no program gets to see the store, the anchors, a key or a mounted volume"
	case isTaken(p, target):
		cause = "a grant or another bind has that path"
	default:
		p.Mounts = append(p.Mounts, plan.Mount{Path: target, Source: source, Writable: bind.Writable})
		return nil
	}
	return &Error{"bind", bind.Host, cause}
}

// HostProgram returns the host's file that a task from [Tasks] would run, or "" if the program lies in a grant or is not found.
func HostProgram(task control.Task) string {
	p, err := plan.Decode(valueOf(task.Env, plan.Variable))
	if err != nil || len(task.Args) == 0 {
		return ""
	}
	if name := task.Args[0]; p.HostProgram == "" && !strings.Contains(name, "/") {
		return lookPath(name, valueOf(p.Env, "PATH"), func(file string) bool { return isShown(p, file) })
	} else if p.HostProgram == "" && isShown(p, name) {
		return name
	}
	return p.HostProgram
}
