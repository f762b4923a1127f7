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
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// Expecting returns options that open nothing but the state of a checkpoint.
func Expecting(options system.Options, checkpoint *backupproto.Checkpoint, mode sealedproto.Mode) system.Options {
	options.Mode, options.FSFlags = mode, append(slices.Clone(options.FSFlags), "--expect="+checkpoint.State.String())
	return options
}

// Fetch copies a checkpoint into a staged store, which may already hold the start of the checkpoint. The caller must
// verify the staged store afterwards.
func (c *Client) Fetch(checkpoint *backupproto.Checkpoint, staged shim.Store) error {
	if err := c.reopen(checkpoint.Number); err != nil {
		return err
	}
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

// A Scratch is a system that touches neither the volume's store nor its anchor, and so holds none of its locks.
type Scratch struct {
	*system.Volume
	// Directory serves as both the store and the state directory of the system.
	Directory string
}

// Remove deletes the directory. The system must have stopped.
func (s *Scratch) Remove() { _ = os.RemoveAll(s.Directory) } // it holds only a lock

// newScratch takes over the capability of a block server.
func newScratch(options system.Options, blocks ipc.FD, start func(system.Options) (*system.Volume, error)) (s *Scratch, err error) {
	s = &Scratch{}
	if s.Directory, err = os.MkdirTemp("", "tfs-browse-"); err != nil {
		blocks.Close()
		return nil, err
	}
	options = options.WithOwnFS()
	options.Store, options.State, options.Shim = s.Directory, s.Directory, shim.Process
	options.Adjust = func(tasks []control.Task) []control.Task {
		fs := &tasks[slices.IndexFunc(tasks, func(t control.Task) bool { return t.Name == system.FSTask })]
		fs.Grants = slices.DeleteFunc(fs.Grants, func(g control.Grant) bool { return g.Name == "blocks" })
		fs.Files = append(fs.Files, control.File{Name: "blocks", FD: blocks})
		return slices.DeleteFunc(tasks, func(t control.Task) bool { return slices.Equal(t.Services(), []string{"blocks"}) })
	}
	if s.Volume, err = start(options); err != nil {
		s.Remove()
		return nil, err
	}
	return s, nil
}

// keySlots is a block server that holds only key slots.
type keySlots blockproto.Keys

func (k *keySlots) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case blockproto.OpAttach:
		return ipc.Handle(call, func(window *ipc.FD) (ipc.Message, error) {
			window.Close()
			return nil, nil
		})
	case blockproto.OpKeys:
		return (*blockproto.Keys)(k), nil
	case blockproto.OpLoad:
		return &blockproto.Loaded{}, nil
	}
	return nil, ipc.ErrUnknownOp
}

func (k *keySlots) Narrow(string) (ipc.Object, error) { return k, nil }
func (*keySlots) Close()                              {}

// Unlock returns a system that has the volume's credential and none of its files. With the recovery key it needs no key slots.
func Unlock(options system.Options, keys blockproto.Keys) (*Scratch, error) {
	near, far, err := ipc.Pair()
	if err != nil {
		return nil, err
	}
	const channels = 16
	ipc.Serve(far, (*keySlots)(&keys), channels)
	return newScratch(options, near, func(options system.Options) (*system.Volume, error) {
		volume, _, err := system.Unlock(options)
		return volume, err
	})
}

// Open returns a checkpoint, in a second system whose fs server fetches and verifies only what is read.
func (c *Client) Open(checkpoint *backupproto.Checkpoint, cache uint64) (*Scratch, error) {
	var blocks ipc.FD
	if err := c.task.Call(backupproto.OpOpen, &checkpoint.Number, &blocks); err != nil {
		return nil, err
	}
	options := Expecting(c.options, checkpoint, sealedproto.ModeStale)
	options.StoreTimeout, options.Cache = c.remote.Timeout, cache
	past, err := newScratch(options, blocks, system.Open)
	if err != nil {
		return nil, OfCheckpoint(checkpoint.Number, err)
	}
	return past, nil
}

// Browse runs use on a checkpoint, of which it reads each block once.
func (c *Client) Browse(checkpoint *backupproto.Checkpoint, use func(past *system.Volume) error) error {
	past, err := c.Open(checkpoint, min(cmp.Or(c.options.Cache, system.DefaultCache), 16<<20))
	if err != nil {
		return err
	}
	defer past.Remove()
	return cmp.Or(use(past.Volume), past.Close())
}

// OfCheckpoint attributes a failure to a checkpoint, so that the user does not adopt or repair the store because of it.
func OfCheckpoint(number backupproto.Number, err error) error {
	if errors.Is(err, ipc.ErrIntegrity) || errors.Is(err, ipc.ErrFreshness) {
		return fmt.Errorf("checkpoint %d: %w\n  'tfs backup list STORE URL' shows the other checkpoints", number, err)
	}
	return fmt.Errorf("checkpoint %d: %w", number, err)
}
