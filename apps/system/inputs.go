package system

import (
	"fmt"
	"maps"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/manifest"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// WithInputs gives the tasks of a manifest the inputs that they name: a copy of timers,
// a way to the TPM, or the credential, which it asks for when a task needs it.
func (h Host) WithInputs(described []manifest.Task, timers ipc.FD, credential func() (sealedproto.Credential, error)) ([]control.Task, error) {
	open := map[string]func() (ipc.FD, error){
		stage.InputName:   timers.Dup,
		keyproto.TPMInput: func() (ipc.FD, error) { return serveTPM(h.TPM) },
		sealedproto.CredentialInput: func() (ipc.FD, error) {
			secret, err := credential()
			if err != nil {
				return -1, err
			}
			return shim.SecretPipe(&secret)
		},
	}
	var tasks []control.Task
	for _, task := range described {
		for _, input := range task.Inputs {
			if open[input] == nil {
				return nil, fmt.Errorf("task %s: the inputs are %q, not %q", task.Name, slices.Sorted(maps.Keys(open)), input)
			}
			fd, err := open[input]()
			if err != nil {
				return nil, err
			}
			task.Files = append(task.Files, control.File{Name: input, FD: fd})
		}
		shim.TellMachine(&task.Task, h.State)
		tasks = append(tasks, task.Task)
	}
	return tasks, nil
}
