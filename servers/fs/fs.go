// Package fs is the trusted file system, ready to serve on a capability. The tfs-fs task is this package and its flags.
// Apps use package client.
//
// The fs server holds the keys, so everybody trusts it with the whole volume. It trusts sealed memory and the dataspace
// provider, and neither the block server nor any app. Of this module, it may import only ipc and packages under
// servers. Beyond the standard library it may link only x/sys, x/crypto and the libraries of the schemes rand and comp,
// and neither net nor os/exec.
package fs

import (
	"cmp"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/core"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/fs/internal/store"
	"github.com/trustedfs/trustedfs/servers/internal/front"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// Config is the capabilities and settings of a file system.
type Config struct {
	Blocks *ipc.Cap // the untrusted block server
	// Renewal gives Blocks again after the block server was restarted. It may be nil.
	Renewal    *ipc.Cap
	Sealed     *ipc.Cap // sealed memory
	Dataspaces *ipc.Cap // the dataspace provider, or nil if files need not be mapped

	Mode         sealedproto.Mode
	Expected     sealedproto.State // if not zero, the only state that may be found
	Rehearsed    string            // if not empty, the opening fails unless its [fsproto.Replay] has this digest
	CacheSize    uint64
	StoreTimeout time.Duration // after which a silent block server counts as dead
	NoJournal    bool          // make every commit a checkpoint, to measure what the journal saves
	AlwaysAsks   bool          // read no block without the block server
	Direct       bool          // let clients in this process call directly; see [ipc.ServeDirectly]
	// Machine and Merges have the meanings of [fsproto.MachineVariable] and [fsproto.MergesVariable].
	Machine blockproto.Machine
	Merges  bool

	headroom uint64
}

func serveBy(config Config, serve func(ipc.Object, int) *ipc.Server) error {
	refuse := func(why error) error { //nolint:unparam // the clients get the error, so the task has not failed
		serve(ipc.Refusal{Err: why}, 0).Wait()
		return nil
	}
	blocks, err := config.connect()
	if err != nil {
		return refuse(err)
	}
	defer blocks.Close()
	master, free, err := sealedproto.NewSecret()
	if err != nil {
		return refuse(err)
	}
	defer free()
	volume, identity, err := open(blocks, master, config)
	if err != nil {
		return refuse(err)
	}
	files := front.NewServer(volume, identity, config.Dataspaces)
	server := serve(files.Root(), fsproto.MaxCapabilities)
	server.Wait()
	saved := files.Sync() // while the provider can still write back
	server.Stop()
	return cmp.Or(files.Volume().(*core.Volume).Close(), saved, files.Lost())
}

func open(blocks *store.Store, master *sealedproto.Secret, config Config) (*core.Volume, front.Identity, error) {
	unsealed := sealedproto.Unsealed{Master: master}
	request, err := readKeys(blocks, config.Mode)
	// The key slots name the volume to lock, so they are read again under the lock: only those slots must agree with
	// the anchor. A failure to lock is ignored here, because unsealing reports it too. Sealed memory of an earlier
	// release locks only when it unseals.
	if err == nil && config.Mode != sealedproto.ModeCreate && callSealed(config.Sealed, sealedproto.OpLock, &request, nil) == nil {
		request, err = readKeys(blocks, config.Mode)
	}
	if err := cmp.Or(err, checkUnused(&request)); err != nil {
		return nil, front.Identity{}, err
	}
	if err := callSealed(config.Sealed, sealedproto.OpUnseal, &request, &unsealed); err != nil {
		return nil, front.Identity{}, err
	}
	blocks.Prepare(blockproto.LayoutKey(master.Derive("layout", nil)), config.Mode, unsealed.Anchor, config.Expected)
	if err := config.storeNewKeys(blocks, unsealed.NewKeys); err != nil {
		return nil, front.Identity{}, err
	}
	volume, err := core.Open(core.Config{
		Store: blocks, Master: unsealed.Master, Mode: config.Mode, Schemes: schemes,
		Anchor: unsealed.Anchor, Expected: config.Expected, ExpectedReplay: config.Rehearsed, CacheSize: config.CacheSize, NoJournal: config.NoJournal,
		Advance: func(state sealedproto.State) error {
			return callSealed(config.Sealed, sealedproto.OpAdvance, &state, nil)
		},
		Reread: config.reread,
	})
	return volume, front.Identity{ID: unsealed.Volume.String(), KeysDamaged: unsealed.KeysDamaged}, err
}

func readKeys(blocks *store.Store, mode sealedproto.Mode) (sealedproto.UnsealRequest, error) {
	keys, err := blocks.Keys()
	return sealedproto.UnsealRequest{Mode: mode, Keys: keys.Slots, HasCheckpoint: keys.HasCheckpoint}, err
}

// callSealed keeps a dead sealed task from looking like a dead fs server.
func callSealed(sealed *ipc.Cap, op ipc.Op, request, reply ipc.Message) error {
	err := sealed.Call(op, request, reply)
	if errors.Is(err, ipc.ErrGone) {
		return fmt.Errorf("%w: sealed memory is gone", syscall.EIO)
	}
	return err
}

// schemes holds the integrity schemes that the build tags norand and nocomp have not left out.
var schemes = crypt.Schemes{}
