// Package client is how apps use a TrustedFS volume.
//
// A [Dir] is a directory capability, and is shaped like [os.Root]: its paths
// cannot leave it, by ".." or by symbolic links. An app that runs under
//
//	tfs run STORE --grant /notes:rw -- ./app
//
// gets its directory from [Granted]("/notes"). Build it with CGO_ENABLED=0.
//
// Failures are [*fs.PathError] or [*os.LinkError]. They match the errors of
// package fs, the usual errnos, and the errors below, under [errors.Is].
//
// The package runs in the app, and no server relies on it. It trusts the fs server, and for mappings the region mapper
// and the dataspace provider. Of this module, it may import only ipc, rm and fsproto.
package client

import (
	"io/fs"
	"sync"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/rm"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// Failures that files on a host do not have.
const (
	// ErrIntegrity means that stored data was altered or is missing. Other files are still usable.
	ErrIntegrity = ipc.ErrIntegrity
	// ErrDenied means that the capability does not reach that far. It also matches [fs.ErrPermission].
	ErrDenied = ipc.ErrDenied
	// ErrGone means that the capability was revoked or closed, or that a server died.
	ErrGone = ipc.ErrGone
)

// The rights of a directory capability.
const (
	ReadOnly  = ipc.Read
	ReadWrite = ipc.ReadWrite
)

// A Dir is a directory, reached through a capability. It is safe for concurrent use, but runs one call at a time. Calls
// on a second Dir from [Dir.Narrow] run in parallel with them.
type Dir struct {
	*connection
	handle fsproto.Handle
}

type connection struct {
	server *ipc.Cap
	mapper func() (*rm.Mapper, error)

	mu     sync.Mutex // guards the window and its content
	window ipc.Window
}

// New takes over a directory capability. Files are mapped through mapper. If mapper is nil, they are mapped through the
// task's own region mapper.
func New(server *ipc.Cap, mapper *rm.Mapper) *Dir {
	c := &connection{server: server, mapper: rm.Inherited}
	if mapper != nil {
		c.mapper = func() (*rm.Mapper, error) { return mapper, nil }
	}
	return &Dir{connection: c}
}

// Narrow derives a capability for name, with no more than d's rights. It works
// on a Dir that is a capability of its own, not on one from [Dir.OpenDir].
func (d *Dir) Narrow(name string, rights ipc.Rights) (*Dir, error) {
	if d.handle != fsproto.Top {
		return nil, pathError("narrow", name, fs.ErrInvalid)
	}
	derived, err := d.server.Derive(rights, name)
	if err != nil {
		return nil, err // the server names the path
	}
	return &Dir{connection: &connection{server: derived, mapper: d.mapper}}, nil
}

// Revoke ends the capabilities that were derived from d's, and all mappings made
// through them or through d. A process's other mappings of those files end with
// them, after their pages are written back.
func (d *Dir) Revoke() error { return d.server.Revoke() }

// Capability returns the capability behind d, to pass it on or to call it directly.
func (d *Dir) Capability() *ipc.Cap { return d.server }

// Sync makes all changes to the volume durable. The anchor follows within a second.
func (d *Dir) Sync() error { return pathError("sync", ".", d.server.Call(fsproto.OpSync, nil, nil)) }

// SyncAnchored is [Dir.Sync] that also waits for the anchor, after which not even
// a hostile store can take the changes back unnoticed.
func (d *Dir) SyncAnchored() error {
	return pathError("sync", ".", d.server.Call(fsproto.OpAnchor, nil, nil))
}

// Close closes d. Closing a capability closes its files too, but not its mappings.
func (d *Dir) Close() error {
	if d.handle != fsproto.Top {
		return pathError("close", ".", d.server.Call(fsproto.OpClose, &d.handle, nil))
	}
	d.server.Close()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.window.Close()
	d.window = nil
	return nil
}

// openWindow maps the window at its first use. The caller must hold c.mu.
func (c *connection) openWindow() (err error) {
	if c.window != nil {
		return nil
	}
	var fd ipc.FD
	if err = c.server.Call(fsproto.OpWindow, nil, &fd); err == nil {
		c.window, err = ipc.MapWindow(fd, fsproto.WindowSize)
	}
	return err
}

func pathError(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}
