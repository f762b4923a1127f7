//go:build !minimal

package component

import (
	"os"
	"runtime/debug"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// This file holds what a component needs in order to share a task.

// Serve serves the component's service, as [ipc.Serve] does.
func (t *Task) Serve(object ipc.Object, allowance int) *ipc.Server {
	serve := ipc.Serve
	if t.IsShared {
		serve = ipc.ServeDirectly
	}
	server := serve(t.root, object, allowance)
	stage.NameServer(server, t.Name)
	t.ready()
	return server
}

// Grant takes a capability that the task was granted, even if one of the task's own components serves it.
func (t *Task) Grant(name string) (*ipc.Cap, error) {
	granted, missing := ipc.Inherited(name)
	if missing == nil {
		return granted, nil
	}
	if renewal, err := ipc.Inherited(ipc.RenewalName(name)); err == nil {
		defer renewal.Close()
		return ipc.Renew(renewal)
	}
	if root := t.group.unlisted[name]; root != nil {
		return root.Derive(ipc.All, "")
	}
	return nil, missing
}

// LimitMemory raises the soft memory limit of Go's garbage collector by bytes. If the task holds an app, the limit is
// left to the app.
func (t *Task) LimitMemory(bytes int64) {
	t.group.limiting.Lock()
	defer t.group.limiting.Unlock()
	if t.group.limit += bytes; !t.group.holdsApp {
		debug.SetMemoryLimit(t.group.limit)
	}
}

func run(components []Named) error {
	running, err := start(os.Args[1:], false, components)
	if err != nil {
		return err
	}
	return running.wait()
}

type sharing struct {
	group *group
	ready func() // lets the next component start
}
