// Package component runs servers in a task, alone or together. Sealed memory, the block server, the dataspace provider,
// the region mapper and the fs server are components, and a task is a list of them.
//
// Components that share a task trust each other. They still use capabilities, but a call is then a function call.
//
// Each of these servers trusts this package as it trusts itself, and the package trusts the descriptors that the
// supervisor gives the task. Of this module, it may import only ipc and servers/stage.
package component

import (
	"flag"
	"fmt"
	"os"

	"github.com/trustedfs/trustedfs/ipc"
)

// A Component is a server of one service.
type Component interface {
	// AddFlags adds the component's flags to those of the task.
	AddFlags(flags *flag.FlagSet)
	// Run calls [Task.Serve] once. It returns once the supervisor has closed the server's root descriptor and the
	// component has saved what it holds.
	Run(task *Task) error
}

// Named is a component in a task's list.
type Named struct {
	Name      string
	Component Component
}

// Main is the main function of a task. List each component after the components that it calls. The last component
// serves the manifest's 'provides', and the others serve its 'also_provides', in order.
func Main(components ...Named) {
	if err := run(components); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// A Task is what one component sees of the task that it runs in.
type Task struct {
	Name     string   // of the component
	Args     []string // the task's arguments that are no flags
	IsShared bool     // with another component, or with an app

	sharing
	root ipc.FD
}

// parse lets flags follow other arguments, since each component's are added to one list.
func parse(args []string, components []Named) (operands []string, err error) {
	flags := flag.NewFlagSet("the task", flag.ContinueOnError)
	for _, named := range components {
		named.Component.AddFlags(flags)
	}
	for err = flags.Parse(args); err == nil && flags.NArg() > 0; err = flags.Parse(flags.Args()[1:]) {
		operands = append(operands, flags.Arg(0))
	}
	return operands, err
}
