// Package system boots the tasks that serve one volume, for the tfs command and
// for other programs that run outside a sandbox.
package system

import (
	"cmp"
	_ "embed"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/manifest"
	"github.com/trustedfs/trustedfs/rm"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// Manifest describes the system that [Open] boots.
//
//go:embed volume.toml
var Manifest string

// Defaults of [Options].
const (
	DefaultCache        = 64 << 20
	DefaultStoreTimeout = 30 * time.Second
)

// Options says which volume to open, and how.
type Options struct {
	Host
	Store        string
	Mode         sealedproto.Mode
	Credential   sealedproto.Credential
	Cache        uint64
	StoreTimeout time.Duration

	// Adjust, if set, may change the tasks before they start.
	Adjust func([]control.Task) []control.Task
}

// A Volume is a running system.
type Volume struct {
	*control.System
	// Root is the whole volume, with every right that the mode allows.
	Root *client.Dir

	writable bool
	mapper   *rm.Mapper
}

// Open boots a system and returns once it serves the volume.
func Open(options Options) (*Volume, error) {
	tasks, err := options.tasks()
	if err != nil {
		return nil, err
	}
	running, err := options.Boot()
	if err != nil {
		return nil, err
	}
	v := &Volume{System: running, writable: options.Mode.Writes()}
	if err := v.start(tasks, options); err != nil {
		_ = running.Shutdown() // err says what went wrong
		return nil, err
	}
	return v, nil
}

func (o *Options) tasks() ([]manifest.Task, error) {
	store, err := filepath.Abs(o.Store)
	if err != nil {
		return nil, err
	}
	resolved, err := filepath.EvalSymlinks(store)
	if err != nil {
		return nil, err
	}
	access, cache := "ro", cmp.Or(o.Cache, DefaultCache)
	if o.Mode.Writes() {
		access = "rw"
	}
	return manifest.Parse([]byte(Manifest), manifest.Context{
		Name: "the built-in manifest", Binaries: o.Binaries,
		Variables: map[string]string{
			"store": store, "resolved_store": resolved, "state": o.State, "access": access, "mode": string(o.Mode),
			"cache": strconv.FormatUint(cache, 10), "resident": strconv.FormatUint(cache/4, 10),
			"server_memory": strconv.FormatUint(cache+768<<20, 10), // the rest is for hostile clients to waste
			"store_timeout": cmp.Or(o.StoreTimeout, DefaultStoreTimeout).String(),
		},
	})
}

func (v *Volume) start(described []manifest.Task, options Options) error {
	tasks, err := WithInputs(described, func() (sealedproto.Credential, error) { return options.Credential, nil })
	if err != nil {
		return err
	}
	if options.Adjust != nil {
		tasks = options.Adjust(tasks)
	}
	if err := v.Start(tasks...); err != nil {
		return err
	}
	return v.takeRoot()
}

// Join uses a volume through a system that another process runs, and takes over the invitation to it.
func Join(invitation *ipc.Cap, host Host, mode sealedproto.Mode) (*Volume, error) {
	v := &Volume{System: control.Join(invitation, host.Stdin, host.Stdout, host.Stderr), writable: mode.Writes()}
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

// Verify succeeds if credential would open the volume.
func (v *Volume) Verify(credential *sealedproto.Credential) error {
	return v.askSealed(sealedproto.OpVerify, credential, nil)
}

func (v *Volume) askSealed(op ipc.Op, request, reply ipc.Message) error {
	sealed, err := v.Grant("sealed", "", ipc.Manage)
	if err != nil {
		return err
	}
	defer sealed.Close()
	return sealed.Call(op, request, reply)
}

func (v *Volume) takeRoot() error {
	root, err := v.Grant("fs", "", v.Rights())
	if err != nil {
		return err
	}
	v.Root = client.New(root, nil)
	return nil
}

// Dir returns a new capability for a directory, through which this process can
// also map files. Calls to it must not overlap.
func (v *Volume) Dir(path string, rights ipc.Rights) (*client.Dir, error) {
	if v.mapper == nil {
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

// RecoveryKey returns the recovery key of a volume that was opened to be created.
func (v *Volume) RecoveryKey() (key sealedproto.RecoveryKey, err error) {
	err = v.askSealed(sealedproto.OpRecoveryKey, nil, &key)
	return key, err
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
