package manifest

import (
	"cmp"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/measure"
)

// The least with which a Go program starts.
const (
	minMemory      = 8 << 20
	minDescriptors = 16
)

var (
	validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)
	variable  = regexp.MustCompile(`\$\$|\$\{[^}]*\}`)
)

// A resolver turns tables into tasks, and keeps the first mistake that it meets.
type resolver struct {
	Context
	digest  measure.Digest // of the text, whatever its line ends
	tasks   []Task
	mistake *mistake
}

// A mistake is a value, as written, that cannot be used.
type mistake struct{ key, value, cause string }

func (r *resolver) refuse(key, value, cause string) {
	if r.mistake == nil {
		r.mistake = &mistake{key, value, fmt.Sprintf("%s %q: %s", key, value, cause)}
	}
}

func (r *resolver) add(table *taskTable) {
	task := Task{Inputs: table.Inputs, Task: control.Task{
		Name: table.Name, Binary: r.binary(table.Binary), Args: r.expandAll("args", table.Args),
		Env: r.expandAll("env", table.Env), Trusted: table.Trusted, Provides: table.Provides, Streams: table.Streams,
		Restart: table.Restart, MeasuredClients: table.MeasuredClients, Manifest: r.digest,
	}}
	if !validName.MatchString(table.Name) {
		r.refuse("name", table.Name, "a task needs a name of up to 64 letters, digits, dots, dashes and underscores")
	}
	if r.isNamed(table.Name) {
		r.refuse("name", table.Name, "an earlier task has this name")
	}
	r.setServices(&task, table)
	if table.Restart && (len(task.Services()) != 1 || len(table.Inputs) > 0) {
		r.refuse("restart", "true", "only a task that provides a service, and has no inputs and no other service, can be restarted")
	}
	for _, ability := range table.Allow {
		allowed, known := map[string]control.Abilities{"shared-memory": control.SharedMemory, "capabilities": control.Capabilities}[ability]
		if task.Allow |= allowed; !known {
			r.refuse("allow", ability, `the abilities are "shared-memory" and "capabilities"`)
		}
	}
	r.setQuotas(&task, table)
	r.setInheritance(&task, table)
	switch {
	case table.POSIX:
		r.addPOSIX(task.Task, table)
	case len(table.Binds) > 0 || table.Workdir != "":
		r.refuse("name", table.Name, "only a task with 'posix = true' has binds or a workdir")
	default:
		r.tasks = append(r.tasks, task)
	}
}

func (r *resolver) isNamed(name string) bool {
	return slices.ContainsFunc(r.tasks, func(t Task) bool { return t.Name == name })
}

func (r *resolver) provided(service string) bool {
	return slices.ContainsFunc(r.tasks, func(t Task) bool { return slices.Contains(t.Services(), service) })
}

func (r *resolver) setServices(task *Task, table *taskTable) {
	if r.provided(table.Provides) {
		r.refuse("provides", table.Provides, "an earlier task provides this")
	}
	for _, service := range table.AlsoProvides {
		switch {
		case table.Provides == "" || !validName.MatchString(service):
			r.refuse("also_provides", service, "this needs 'provides', and a name of up to 64 letters, digits, dots, dashes and underscores")
		case r.provided(service) || slices.Contains(task.Services(), service):
			r.refuse("also_provides", service, "this is provided already")
		}
		task.AlsoProvide(service)
	}
}

func (r *resolver) setQuotas(task *Task, table *taskTable) {
	task.Memory, task.StopTimeout = control.DefaultMemory, control.DefaultStopTimeout
	task.Descriptors = cmp.Or(uint64(table.Descriptors), control.DefaultDescriptors)
	if task.Descriptors < minDescriptors {
		r.refuse("descriptors", fmt.Sprint(table.Descriptors), fmt.Sprint("a task needs at least ", minDescriptors))
	}
	var err error
	if table.Memory != "" {
		if task.Memory, err = ParseSize(r.expand("memory", table.Memory)); err != nil || task.Memory < minMemory {
			r.refuse("memory", table.Memory, `write a size of at least "8MiB"`)
		}
	}
	if table.StopTimeout != "" {
		if task.StopTimeout, err = time.ParseDuration(table.StopTimeout); err != nil || task.StopTimeout <= 0 {
			r.refuse("stop_timeout", table.StopTimeout, `write a time such as "30s"`)
		}
	}
}

func (r *resolver) setInheritance(task *Task, table *taskTable) {
	names := map[string]bool{ipc.RootName: true, "": true}
	claim := func(key, name string) string {
		if names[name] {
			r.refuse(key, name, "each of a task's grants, directories and inputs needs a name of its own")
		}
		names[name] = true
		return name
	}
	for i := range table.AlsoProvides {
		names[ipc.FurtherRootName(i)] = true
	}
	for _, grant := range table.Grants {
		if !r.provided(grant.Capability) && (len(table.AlsoProvides) == 0 || !slices.Contains(task.Services(), grant.Capability)) {
			r.refuse("capability", grant.Capability, "unknown capability; no earlier task provides it")
		}
		path := r.expand("path", grant.Path)
		task.Grants = append(task.Grants, control.Grant{
			Name: claim("name", cmp.Or(grant.Name, path, grant.Capability)), Service: grant.Capability,
			Path: path, Rights: r.rights(grant.Rights),
		})
	}
	for _, directory := range table.Directories {
		task.Directories = append(task.Directories, control.Directory{
			Name: claim("name", directory.Name), Host: r.hostPath("host", directory.Host),
			Writable: r.rights(directory.Rights).Has(ipc.Write),
		})
	}
	for _, input := range table.Inputs {
		claim("inputs", input)
	}
}

func (r *resolver) rights(written string) ipc.Rights {
	rights, known := map[string]ipc.Rights{"ro": ipc.Read, "rw": ipc.ReadWrite, "manage": ipc.Manage, "all": ipc.All}[r.expand("rights", written)]
	if !known {
		r.refuse("rights", written, `write "ro", "rw", "manage" or "all"`)
	}
	return rights
}

func (r *resolver) binary(written string) string {
	if name := r.expand("binary", written); name != "" && !strings.Contains(name, "/") {
		return filepath.Join(r.Binaries, name)
	}
	return r.hostPath("binary", written)
}

func (r *resolver) hostPath(key, written string) string {
	path := r.expand(key, written)
	if path == "" {
		r.refuse(key, written, "a path is needed")
	}
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(r.Directory, path)
}

// expand replaces variables after parsing, so that a value can never add to the manifest.
func (r *resolver) expand(key, written string) string {
	return variable.ReplaceAllStringFunc(written, func(reference string) string {
		if reference == "$$" {
			return "$"
		}
		value, known := r.Variables[reference[2:len(reference)-1]]
		if !known {
			r.refuse(key, written, "the variable "+reference+" is not set")
		}
		return value
	})
}

func (r *resolver) expandAll(key string, written []string) (values []string) {
	for _, one := range written {
		values = append(values, r.expand(key, one))
	}
	return values
}
