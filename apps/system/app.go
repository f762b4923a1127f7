package system

import (
	"path"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/rm"
)

// DirectoryGrant returns the grant that an app takes with client.Granted.
func DirectoryGrant(directory string, rights ipc.Rights) control.Grant {
	return control.Grant{Name: path.Join("/", directory), Service: "fs", Path: directory, Rights: rights}
}

// App returns a task for a program that has the standard streams, a region
// mapper and the given grants. It is trusted with what those reach.
func App(name, binary string, args []string, grants ...control.Grant) control.Task {
	return control.Task{
		Name: name, Binary: binary, Args: args, Trusted: true, Streams: true,
		Grants: append([]control.Grant{{Name: rm.CapabilityName, Service: rm.CapabilityName, Rights: ipc.Read}}, grants...),
		Memory: control.DefaultMemory, Descriptors: control.DefaultDescriptors, StopTimeout: control.DefaultStopTimeout,
	}
}

// Run starts a task and waits for its end.
func (v *Volume) Run(task control.Task) (control.Exit, error) {
	if err := v.Start(task); err != nil {
		return control.Exit{}, err
	}
	return v.Wait(task.Name)
}
