package bench

import (
	"cmp"
	"encoding/json"
	"os"
	"path/filepath"

	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
)

func (b *bench) calls() {
	b.note("ipc.call: an empty call between two sandboxed tasks. 'tfs' may use any CPU; for 'tfs-one-cpu' the caller is pinned to one, as servers are in a chain of calls. " +
		"'socketpair' is a write and a read on each side, on one CPU and with no sandbox.")
	floor := b.newHostDirectory("socketpair")
	for range b.repeats(3, 10) {
		b.time("ipc.call", taskPair{b, "tfs"}, workload.Job{Name: workload.Call, Samples: 10000})
		b.time("ipc.call", taskPair{b, "tfs-one-cpu"}, workload.Job{Name: workload.HeldCall, Samples: 10000})
		b.time("ipc.call", floor, workload.Job{Name: workload.BareSocket, Samples: 10000})
	}
}

// A taskPair is a system of a server that does nothing, and its client.
type taskPair struct {
	bench *bench
	label string
}

func (p taskPair) name() string { return p.label }

func (p taskPair) run(job workload.Job) (workload.Result, error) {
	serving, err := json.Marshal(workload.Job{Name: workload.ServeCalls})
	if err != nil {
		return workload.Result{}, err
	}
	return p.bench.capture(job, func(argument string, _, stdout *os.File) error {
		host := p.bench.Host
		host.Stdin, host.Stdout = nil, stdout
		server := control.Task{
			Name: "server", Binary: filepath.Join(host.Binaries, benchProgram), Args: []string{string(serving)}, Provides: workload.EchoService,
			Allow:  control.SharedMemory,
			Memory: control.DefaultMemory, Descriptors: control.DefaultDescriptors, StopTimeout: control.DefaultStopTimeout,
		}
		client := server
		client.Name, client.Args, client.Provides, client.Streams, client.Allow = "client", []string{argument}, "", true, 0
		client.Grants = []control.Grant{{Name: workload.EchoService, Service: workload.EchoService, Rights: ipc.Read}}
		running, err := host.Boot()
		if err != nil {
			return err
		}
		if err = running.Start(server, client); err == nil {
			err = succeeded(running.Wait(client.Name))
		}
		return cmp.Or(err, running.Shutdown())
	})
}
