// Package component runs servers in a task, alone or together. Sealed memory, the block server, the dataspace
// provider, the region mapper and the fs server are components, and a task is a list of them.
//
// Components that share a task trust each other. They still use capabilities, but a call is then a function call.
package component

import (
	"flag"
	"fmt"
	"os"
	"runtime/debug"

	"github.com/trustedfs/trustedfs/ipc"
)

// A Component is a server of one service.
type Component interface {
	// AddFlags adds its settings to those of the task.
	AddFlags(flags *flag.FlagSet)
	// Run calls [Task.Serve] once. It returns when that server has been told to stop, and has saved what it holds.
	Run(task *Task) error
}

// Named is a component in a task's list.
type Named struct {
	Name      string
	Component Component
}

// Main is the main function of a task. Each component comes after those that it calls. The last serves what the
// task's manifest has as 'provides', and the others serve 'also_provides', in order.
func Main(components ...Named) {
	running, err := start(os.Args[1:], false, components)
	if err == nil {
		err = running.wait()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// A Task is what one component sees of the task that it runs in.
type Task struct {
	Name     string   // of the component
	Args     []string // the task's arguments that are no flags
	IsShared bool     // with another component, or with an app

	group *group
	root  ipc.FD
}

// Serve serves the component's service, as [ipc.Serve] does.
func (t *Task) Serve(object ipc.Object, allowance int) *ipc.Server {
	if t.IsShared {
		return ipc.ServeDirectly(t.root, object, allowance)
	}
	return ipc.Serve(t.root, object, allowance)
}

// Grant takes a capability that the task was granted, also if one of its own components serves that.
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

// LimitMemory raises the size of the heap beyond which collection hurries. An app sees to its own heap.
func (t *Task) LimitMemory(bytes int64) {
	t.group.limiting.Lock()
	defer t.group.limiting.Unlock()
	if t.group.limit += bytes; !t.group.holdsApp {
		debug.SetMemoryLimit(t.group.limit)
	}
}
