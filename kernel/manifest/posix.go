package manifest

import (
	"errors"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/posix"
)

const posixUmask = 0o022

// addPOSIX adds an unmodified program, after a gateway for each of its grants.
func (r *resolver) addPOSIX(app control.Task, table *taskTable) {
	if table.Provides != "" || table.MeasuredClients || len(table.Directories)+len(table.Inputs)+len(table.Allow) > 0 {
		r.refuse("posix", "true", "such a task provides nothing, and has binds in place of directories, inputs and abilities")
	}
	for i, grant := range app.Grants {
		if written := table.Grants[i]; grant.Path == "" || grant.Rights.Has(ipc.Manage) {
			r.refuse("capability", written.Capability, `a program's grant needs a path, and the rights "ro" or "rw"`)
		}
	}
	if name := r.expand("binary", table.Binary); !strings.Contains(name, "/") {
		app.Binary = name
	}
	if table.Descriptors == 0 {
		app.Descriptors = posix.DefaultDescriptors
	}
	tasks, err := posix.Tasks(app, r.posixOptions(table))
	if mistake, ok := errors.AsType[*posix.Error](err); ok {
		r.refuse(map[string]string{"grant": "path", "bind": "host", "workdir": "workdir"}[mistake.Setting], mistake.Value, mistake.Cause)
	}
	for _, task := range tasks {
		if task.Provides != "" && (r.isNamed(task.Name) || r.provided(task.Provides)) {
			r.refuse("name", table.Name, "an earlier task has the name of its gateway, "+task.Name)
		}
		r.tasks = append(r.tasks, Task{Task: task})
	}
}

func (r *resolver) posixOptions(table *taskTable) posix.Options {
	options := posix.Options{Binaries: r.Binaries, Workdir: r.expand("workdir", table.Workdir), Umask: posixUmask, Hidden: r.Hidden}
	for _, bind := range table.Binds {
		options.Binds = append(options.Binds, posix.Bind{Host: r.hostPath("host", bind.Host), Writable: r.rights(bind.Rights).Has(ipc.Write)})
	}
	return options
}

// hideDirectories keeps the store and the anchors out of binds. It reports no mistakes: those are found later, with
// their tasks.
func (r *resolver) hideDirectories(tables []taskTable) {
	r.Hidden = slices.Clone(r.Hidden)
	for _, table := range tables {
		for _, directory := range table.Directories {
			r.Hidden = append(r.Hidden, r.hostPath("host", directory.Host))
		}
	}
	r.mistake = nil
}
