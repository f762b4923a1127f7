package system

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/machines"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/boot"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/rm"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// A Volume is a running system.
type Volume struct {
	*boot.System
	// Root is the whole volume, with every right that the mode allows.
	Root *client.Dir

	// Timers and Events are the windows of package stage. They are -1 for a guest, which is a volume from [Join].
	Timers, Events ipc.FD

	// AtOpening says what [Open] has found of other machines' lines, and done about them.
	AtOpening machines.Report

	lines     lines
	isOnTPM   func() (bool, error)
	writable  bool
	shown     string // the snapshot that Root is, if any
	canMap    bool
	isMinimal bool
	mapper    *rm.Mapper
	shutdown  func() error

	// If the app, or this process, holds components.
	app         *linkedApp
	library     *ipc.Cap
	saveLibrary func() error
	held        []*ipc.Cap
}

func newVolume(running *boot.System, host Host, mode sealedproto.Mode) *Volume {
	v := &Volume{System: running, Timers: -1, Events: -1, writable: mode.Writes()}
	v.isOnTPM, v.lines.timeout = sync.OnceValues(v.askIfOnTPM), 20*DefaultStoreTimeout // a guest's call may have to wait for a checkpoint
	if host.State != "" {
		v.lines.reconciler.Machine = shim.MachineOf(host.State)
	}
	v.shutdown = sync.OnceValue(v.stop)
	return v
}

// Grant is [boot.System.Grant] that also reaches a file system inside this process.
func (v *Volume) Grant(service, path string, rights ipc.Rights) (*ipc.Cap, error) {
	return v.grantAsIs(service, v.selector(service, path), rights)
}

func (v *Volume) grantAsIs(service, path string, rights ipc.Rights) (*ipc.Cap, error) {
	if service == "fs" && v.library != nil {
		return v.library.Derive(rights, path)
	}
	return v.System.Grant(service, path, rights)
}

// Start is [boot.System.Start] that also knows the [Options.App]. It leaves out the
// grant of a region mapper in a system that has none.
func (v *Volume) Start(tasks ...control.Task) (err error) {
	for i := 0; i < len(tasks) && err == nil; i++ {
		err = v.startOne(tasks[i])
	}
	return err
}

func (v *Volume) startOne(task control.Task) error {
	if !v.canMap {
		task.Grants = slices.DeleteFunc(slices.Clone(task.Grants), func(g control.Grant) bool { return g.Service == rm.CapabilityName })
	}
	if v.app != nil && v.app.name == task.Name {
		return v.launchApp(task)
	}
	task.Grants = slices.Clone(task.Grants)
	for i, grant := range task.Grants {
		task.Grants[i].Path = v.selector(grant.Service, grant.Path)
	}
	return v.System.Start(task)
}

// Wait is [boot.System.Wait] that also knows the [Options.App].
func (v *Volume) Wait(task string) (control.Exit, error) {
	if v.app != nil && v.app.name == task && v.app.wait != nil {
		return v.app.wait()
	}
	return v.System.Wait(task)
}

// Shutdown is [boot.System.Shutdown] that first saves a file system inside this process.
func (v *Volume) Shutdown() error { return v.shutdown() }

func (v *Volume) stop() (err error) {
	if v.saveLibrary != nil {
		err = v.saveLibrary()
	}
	err = cmp.Or(err, v.System.Shutdown())
	for _, held := range v.held {
		held.Close()
	}
	if v.lines.TryLock() { // or else a look is under way, and is about to fail
		if v.lines.blocks != nil {
			v.lines.blocks.Close()
		}
		v.lines.Unlock()
	}
	for _, window := range []ipc.FD{v.Timers, v.Events} {
		if window >= 0 {
			window.Close()
		}
	}
	return err
}

// Join uses a volume through a system that another process runs, and takes over the invitation to it.
func Join(invitation *ipc.Cap, host Host, mode sealedproto.Mode) (*Volume, error) {
	v := newVolume(boot.Join(invitation, host.Stdin, host.Stdout, host.Stderr), host, mode)
	if err := v.takeRoot(); err != nil {
		_ = v.Shutdown() // err says what went wrong
		return nil, err
	}
	return v, nil
}

// Rights returns all the rights that the mode allows.
func (v *Volume) Rights() ipc.Rights {
	if v.writable {
		return ipc.All
	}
	return ipc.Read | ipc.Manage
}

func (v *Volume) takeRoot() error {
	root, err := v.Grant("fs", "", v.Rights())
	if err != nil {
		return err
	}
	v.Root = client.New(root, nil)
	v.canMap = v.has(rm.CapabilityName)
	return nil
}

// has reports whether the system has a service. It is true even if the server has died, so that the service's users get
// that error.
func (v *Volume) has(service string) bool {
	granted, err := v.System.Grant(service, "", 0)
	if err == nil {
		granted.Close()
	}
	return !errors.Is(err, syscall.ENXIO)
}

// Dir returns a new capability for a directory, through which this process can
// also map files. Calls to it must not overlap.
func (v *Volume) Dir(path string, rights ipc.Rights) (*client.Dir, error) {
	if v.mapper == nil && v.canMap {
		server, err := v.Grant(rm.CapabilityName, "", ipc.Read)
		if err != nil {
			return nil, err
		}
		if v.mapper, err = rm.Connect(server); err != nil {
			return nil, err
		}
	}
	granted, err := v.Grant("fs", path, rights)
	if err != nil {
		return nil, err
	}
	return client.New(granted, v.mapper), nil
}

// Info describes the volume.
func (v *Volume) Info() (info fsproto.VolumeInfo, err error) {
	err = v.Root.Capability().Call(fsproto.OpVolume, nil, &info)
	return info, err
}

// Close makes all changes durable and anchored, and stops the system.
func (v *Volume) Close() (err error) {
	if v.writable {
		if err = errors.Unwrap(v.Root.SyncAnchored()); err != nil {
			err = fmt.Errorf("saving the volume: %w", err)
		}
	}
	_ = v.Root.Close() // closing a capability cannot fail
	err = cmp.Or(err, v.Shutdown())
	if v.mapper != nil {
		v.mapper.Close()
		v.mapper = nil
	}
	return err
}
