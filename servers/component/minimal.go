//go:build minimal

package component

import (
	"os"
	"runtime/debug"

	"github.com/trustedfs/trustedfs/ipc"
)

// A minimal task has one component.
type sharing struct{}

func run(components []Named) (err error) {
	task := &Task{Name: components[0].Name}
	if task.Args, err = parse(os.Args[1:], components); err != nil {
		return err
	}
	if task.root, err = ipc.InheritedFD(ipc.RootName); err != nil {
		return err
	}
	return components[0].Component.Run(task)
}

// Serve serves the component's service.
func (t *Task) Serve(object ipc.Object, allowance int) *ipc.Server {
	return ipc.Serve(t.root, object, allowance)
}

// Grant takes a capability that the task was granted.
func (*Task) Grant(name string) (*ipc.Cap, error) { return ipc.Inherited(name) }

// LimitMemory sets the soft memory limit of Go's garbage collector.
func (*Task) LimitMemory(bytes int64) { debug.SetMemoryLimit(bytes) }
