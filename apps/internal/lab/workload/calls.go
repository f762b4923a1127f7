package workload

import (
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
)

// The workloads on a capability alone.
const (
	ServeCalls Name = "serve-calls" // provides EchoService
	Call       Name = "call"
	HeldCall   Name = "held-call" // from a thread that is held to one CPU, to which the server follows
)

// EchoService answers every call with nothing.
const EchoService = "echo"

type echo struct{ ipc.Refusal }

func (echo) Invoke(*ipc.Call) (ipc.Message, error) { return nil, nil }
func (e echo) Narrow(string) (ipc.Object, error)   { return e, nil }

func (r *run) serveCalls() error {
	root, err := ipc.InheritedFD(ipc.RootName)
	if err == nil {
		ipc.Serve(root, echo{}, 4).Wait()
	}
	return err
}

func (r *run) call() error {
	server, err := ipc.Inherited(EchoService)
	if err != nil {
		return err
	}
	return r.repeat(func() error { return server.Call(1, nil, nil) })
}

func (r *run) heldCall() error {
	if err := holdToFirstCPU(); err != nil {
		return err
	}
	return r.call()
}

func (r *run) repeat(do func() error) (err error) {
	for i := 0; i < WarmUp+r.Job.Samples && err == nil; i++ {
		if i == WarmUp {
			r.endWarmUp()
		}
		err = r.time(1, do)
	}
	return err
}

// holdToFirstCPU is for good. Two processes that were started alike choose the same CPU.
func holdToFirstCPU() error {
	runtime.LockOSThread()
	var allowed, first unix.CPUSet
	err := unix.SchedGetaffinity(0, &allowed)
	for cpu := 0; err == nil; cpu++ {
		if allowed.IsSet(cpu) {
			first.Set(cpu)
			return unix.SchedSetaffinity(0, &first)
		}
	}
	return err
}
