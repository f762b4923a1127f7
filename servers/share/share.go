// Package share serves files that several people use on storage that nobody trusts, after Goh, Shacham, Modadugu and
// Boneh's SiRiUS. It speaks the fs server's protocol, so apps use package client.
//
// The share server holds one member's keys, and that member trusts it with all that they may read or write. It trusts
// the share's owner, but not the storage, any app, or other members beyond their rights. Of this module, it may import
// only ipc and packages under servers.
package share

import (
	"cmp"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/front"
	"github.com/trustedfs/trustedfs/servers/internal/statedir"
	"github.com/trustedfs/trustedfs/servers/objects"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/share/internal/identity"
	"github.com/trustedfs/trustedfs/servers/share/internal/memory"
	"github.com/trustedfs/trustedfs/servers/share/internal/view"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// Config is the capabilities and settings of a share server.
type Config struct {
	Storage *ipc.Cap // the untrusted task of package objects
	// Renewal gives Storage again, from a task that is started anew. It may be nil.
	Renewal    *ipc.Cap
	Dataspaces *ipc.Cap // the dataspace provider, or nil if files need not be mapped
	State      ipc.FD   // the directory in which this machine remembers shares
	Locations  []string // the paths by which the share is reached

	Identity shareproto.Identity
	Mode     sealedproto.Mode
	// StorageTimeout is how long the storage may be silent. 0 stands for ten minutes.
	StorageTimeout time.Duration
	// Poll is how often to commit and to look for others' commits. With 0, both happen only on request.
	Poll time.Duration
	// CarriesGrants makes grants follow what the owner renames, and end with what the owner removes.
	CarriesGrants bool
	// PassesDamage lets a read-only share open in spite of damaged heads and roots. They are left out, and
	// [shareproto.OpCheck] names them.
	PassesDamage bool
	UID, GID     uint32 // that all files appear to have
}

// Serve opens the share and serves it on root. When the client closes root, Serve commits and returns. If the share
// does not open, every client is told why.
func Serve(root ipc.FD, config Config) error {
	storage, err := objects.Connect(config.Storage)
	var share *view.Share
	if err == nil {
		defer storage.Close()
		share, err = open(storage, &config)
	}
	if err != nil {
		ipc.Serve(root, ipc.Refusal{Err: err}, 0).Wait()
		return nil
	}
	if config.Renewal != nil { // not earlier, so that a share that does not open fails at once
		storage.ReplaceOnFailure(config.Renewal, "owner/head")
	}
	files := front.NewServer(share, front.Identity{ID: share.ID()}, config.Dataspaces)
	server := ipc.Serve(root, top{files.Root(), share}, fsproto.MaxCapabilities)
	server.Wait()
	saved := files.Sync() // while the provider can still write back
	server.Stop()
	return cmp.Or(share.Close(), saved, files.Lost())
}

func open(storage *objects.Store, config *Config) (*view.Share, error) {
	key, err := identity.Parse(config.Identity.KeyFile, config.Identity.Passphrase)
	if err != nil {
		return nil, err
	}
	return view.Open(view.Config{
		Storage: storage, Memory: memory.Memory{Directory: statedir.Directory{FD: config.State}, Locations: config.Locations}, Mode: config.Mode,
		Key: key, Owner: config.Identity.Owner, Ignored: config.Identity.Ignored, Terms: config.Identity.Terms,
		StorageTimeout: config.StorageTimeout, Poll: config.Poll, CarriesGrants: config.CarriesGrants, ToleratesDamage: config.PassesDamage,
		UID: config.UID, GID: config.GID,
	})
}

// top is the root capability. Only it can derive the capability for [shareproto.Selector].
type top struct {
	ipc.Object
	share *view.Share
}

func (t top) Narrow(selector string) (ipc.Object, error) {
	if selector == shareproto.Selector {
		return administration{ipc.Refusal{Err: ipc.ErrNoParts}, t.share}, nil
	}
	return t.Object.Narrow(selector)
}

type administration struct {
	ipc.Refusal
	share *view.Share
}

func (a administration) Invoke(call *ipc.Call) (ipc.Message, error) {
	switch call.Op {
	case shareproto.OpStatus:
		status, err := a.share.Status()
		return &status, err
	case shareproto.OpGrants:
		return ipc.Handle(call, func(skipped *shareproto.Count) (ipc.Message, error) {
			grants, err := a.share.Grants(*skipped)
			return &grants, err
		})
	case shareproto.OpGrant:
		return ipc.Handle(call, func(change *shareproto.Change) (ipc.Message, error) { return nil, a.share.Grant(change) })
	case shareproto.OpRevoke:
		return ipc.Handle(call, func(change *shareproto.Change) (ipc.Message, error) { return nil, a.share.Revoke(change) })
	case shareproto.OpRefresh:
		return ipc.Handle(call, func(terms *shareproto.Terms) (ipc.Message, error) {
			return nil, cmp.Or(a.share.Refresh(*terms), a.share.Anchor())
		})
	case shareproto.OpCollect:
		return ipc.Handle(call, func(grace *shareproto.Grace) (ipc.Message, error) {
			done, err := a.share.Collect(shareproto.Repacking{Grace: *grace, OnlyRemoves: true})
			return new(shareproto.Count(done.Removed)), err
		})
	case shareproto.OpRepack:
		return ipc.Handle(call, func(asked *shareproto.Repacking) (ipc.Message, error) {
			done, err := a.share.Collect(*asked)
			return &done, cmp.Or(err, a.share.Anchor())
		})
	case shareproto.OpCheck:
		findings, err := a.share.Check()
		return &findings, err
	}
	return nil, ipc.ErrUnknownOp
}
