package backup

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// Expecting returns options that open nothing but the state of a checkpoint.
func Expecting(options system.Options, checkpoint *backupproto.Checkpoint, mode sealedproto.Mode) system.Options {
	options.Mode, options.FSFlags = mode, append(slices.Clone(options.FSFlags), "--expect="+checkpoint.State.String())
	return options
}

// Fetch copies a checkpoint into a staged store, which has yet to be verified.
func (c *Client) Fetch(checkpoint *backupproto.Checkpoint, staged shim.Store) error {
	var unused ipc.FD
	if err := c.task.Call(backupproto.OpOpen, &checkpoint.Number, &unused); err != nil {
		return err
	}
	unused.Close()
	staged.Writable, staged.IsNew = true, true
	block, err := staged.Task("staging", c.options.Binaries)
	if err != nil {
		return err
	}
	shim.TellMachine(&block, c.options.State)
	if err := c.volume.Start(block); err != nil {
		return err
	}
	store, err := c.volume.Grant(block.Provides, "", ipc.ReadWrite)
	if err != nil {
		return err
	}
	return c.task.Call(backupproto.OpFetch, new(store.Release()), nil)
}

// Browse runs use on a checkpoint, in a second system whose fs server fetches and verifies only what is read.
func (c *Client) Browse(checkpoint *backupproto.Checkpoint, use func(root *client.Dir) error) error {
	scratch, err := os.MkdirTemp("", "tfs-browse-") // for its lock, since the live volume holds the real one
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	var blocks ipc.FD
	if err := c.task.Call(backupproto.OpOpen, &checkpoint.Number, &blocks); err != nil {
		return err
	}
	options := Expecting(c.options, checkpoint, sealedproto.ModeStale).WithOwnFS()
	options.Store, options.State, options.StoreTimeout = scratch, scratch, c.remote.Patience
	options.Shim = shim.Process
	options.Cache = min(cmp.Or(options.Cache, system.DefaultCache), 16<<20) // it reads each block once
	options.Adjust = func(tasks []control.Task) []control.Task {
		fs := &tasks[slices.IndexFunc(tasks, func(t control.Task) bool { return t.Name == system.FSTask })]
		fs.Grants = slices.DeleteFunc(fs.Grants, func(g control.Grant) bool { return g.Name == "blocks" })
		fs.Files = append(fs.Files, control.File{Name: "blocks", FD: blocks})
		return slices.DeleteFunc(tasks, func(t control.Task) bool { return slices.Equal(t.Services(), []string{"blocks"}) })
	}
	past, err := system.Open(options)
	if err != nil {
		return OfCheckpoint(checkpoint.Number, err)
	}
	return cmp.Or(use(past.Root), past.Close())
}

// OfCheckpoint says that a failure to open is that of a checkpoint, so that nobody adopts or repairs the store for it.
func OfCheckpoint(number backupproto.Number, err error) error {
	if errors.Is(err, ipc.ErrIntegrity) || errors.Is(err, ipc.ErrFreshness) {
		return fmt.Errorf("checkpoint %d: %w\n  'tfs backup list STORE URL' shows the server's other checkpoints", number, err)
	}
	return fmt.Errorf("checkpoint %d: %w", number, err)
}
