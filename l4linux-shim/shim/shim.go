// Package shim chooses the untrusted task that serves a store, and prepares what that task needs: a directory, a VM, or the
// way to a bucket.
//
// The tfs command runs this code outside any sandbox, and so trusts it. No server may import it. It may import ipc,
// kernel/control, blockproto and other packages of l4linux-shim, but neither the client of S3 nor AWS's library.
//
// Unsupported: this package can be imported only because apps and l4linux-shim both need it. The names that tests/api
// records keep working. Other programs should open a store with package apps/system, and need this package only for the
// values of [Kind] in its options.
package shim

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
	"github.com/trustedfs/trustedfs/l4linux-shim/storedir"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A Kind is where the block server runs.
type Kind string

// The kinds.
const (
	AsFound Kind = "" // as the store was made, and for a new one as a process
	Process Kind = "process"
	VM      Kind = "vm"
)

// A Store says where a store lies, and how a command wants to use it.
type Store struct {
	Location string // a directory, or s3://BUCKET/PREFIX
	Kind     Kind
	Kernel   string // of the VM; see [FindKernel]

	Writable bool
	IsNew    bool // a missing bucket is created
	IsStaged bool // use the staged store that is to replace the store at Location
	Timeout  time.Duration
}

// errWrongKind means that a store cannot be served in the way that was asked for.
var errWrongKind = errors.New("--shim does not suit the store")

// Detect returns where the store's block server must run.
func (s Store) Detect() (Kind, error) {
	if IsBucket(s.Location) {
		if s.Kind == VM {
			return "", fmt.Errorf("%w: the VM has no network, so it cannot reach a bucket", errWrongKind)
		}
		return Process, nil
	}
	has := func(name string) bool {
		_, err := os.Lstat(filepath.Join(s.Location, name))
		return err == nil
	}
	switch isPlain := has(storedir.KeysName) || has(storedir.JournalName); {
	case s.IsStaged:
	case isPlain && s.Kind == VM:
		return "", fmt.Errorf("%w: the store was not made with --shim vm", errWrongKind)
	case !isPlain && has(storedir.ImageName) && s.Kind == Process:
		return "", fmt.Errorf("%w: the store is a disk image, which only the VM reads", errWrongKind)
	case !isPlain && has(storedir.ImageName):
		return VM, nil
	}
	return cmp.Or(s.Kind, Process), nil
}

// Adapt turns a task that runs tfs-block on the directory "store" into the one that this store needs.
func (s Store) Adapt(task *control.Task) error {
	kind, err := s.Detect()
	if s.IsStaged {
		task.Args = append(task.Args, "--staged")
	}
	switch {
	case err != nil:
		return err
	case IsBucket(s.Location):
		return s.onBucket(task)
	case kind == VM:
		return s.inVM(task)
	}
	return nil
}

// Task returns a task that serves the store. The task and its service both get the given name.
func (s Store) Task(name, binaries string, args ...string) (control.Task, error) {
	task := control.Task{
		Name: name, Provides: name, Binary: filepath.Join(binaries, "tfs-block"), Args: args,
		Memory: 256 << 20, Descriptors: 512, StopTimeout: control.DefaultStopTimeout,
	}
	directory, err := filepath.Abs(s.Location)
	task.Directories = []control.Directory{{Name: "store", Host: directory, Writable: s.Writable}}
	return task, cmp.Or(err, s.Adapt(&task))
}

// TellMachine gives a block server or an fs server the ID of this machine, which the state directory holds. Without the ID, the
// store takes the task for another machine, and keeps dead segments for that machine.
func TellMachine(task *control.Task, state string) {
	isBlockServer := slices.Contains([]string{"tfs-block", "tfs-s3", "tfs-vm"}, filepath.Base(task.Binary)) && !slices.Contains(task.Args, "--objects")
	isEither := slices.ContainsFunc(task.Services(), func(service string) bool {
		service, _, _ = strings.Cut(service, ".") // behind another component, a service has a suffix
		return service == "fs" || service == "blocks" && !slices.Contains(task.Args, "--objects")
	})
	if (isBlockServer || isEither) && state != "" {
		task.Env = append(slices.Clip(task.Env), machineid.Of(state).Variable())
	}
}

func beside(task *control.Task, program string) string {
	return filepath.Join(filepath.Dir(task.Binary), program)
}

// existing leaves out the paths that this host lacks.
func existing(paths ...string) []string {
	return slices.DeleteFunc(paths, func(path string) bool {
		_, err := os.Stat(path)
		return err != nil
	})
}

// MachineOf returns the number by which volumes know the machine that has this state directory.
func MachineOf(state string) blockproto.Machine { return blockproto.Machine(machineid.Of(state)) }
