//go:build !minimal

package volume

import (
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// Complete is what a volume has beyond a minimal one, chiefly for mounts.
type Complete interface {
	Xattrs(place Place) (fsproto.Xattrs, error)
	SetXattr(place Place, xattr fsproto.Xattr, remove bool) error
	Punch(file Place, first, end uint64) (reached uint64, err error)
	Grow(file Place, size uint64) error
	// Patch is [fsproto.OpPatch], whose runs have been checked.
	Patch(file Place, patch *fsproto.Patch, content []byte) error
	Observe(observer func(Origin, fsproto.Change))
	Space() (blockproto.Space, error)

	Health() fsproto.Health
	// ObserveHealth makes the volume call observer whenever its health changes. The observer must not call the volume.
	ObserveHealth(observer func())
	// Admit waits and fails as a change would.
	Admit() error
}

// Maintained is a volume that can also be checked, repaired and backed up, and that has snapshots.
type Maintained interface {
	Movable
	RenameLeaving(from, to Place, onConflict fsproto.OnConflict, spec fsproto.NewFile) error
	Inodes(first fsproto.FileNumber) (fsproto.Inodes, error)
	FindDamage(file fsproto.FileNumber, offset uint64) (fsproto.Range, error)
	PauseWriters(during func() error) error
	ReplayDigest() string
	LimitDamage()
	Checkpoint() error
	Excise(file fsproto.FileNumber, offset uint64) (fsproto.Range, error)
	SplitDamage(file fsproto.FileNumber, offset uint64) (each uint64, err error)
	RepairNames() (fsproto.Repairs, error)
	Marks() fsproto.Marks
	Scan(request *fsproto.ScanOnRequest, window []byte, pass func(*fsproto.FoundUpTo) error) (fsproto.Scanned, error)

	Snapshots() (fsproto.Snapshots, error)
	TakeSnapshot(name string) (fsproto.Snapshot, error)
	RemoveSnapshots(names []string) error
	// OpenSnapshot returns a volume whose top directory is open. That volume ends when its last file is released.
	OpenSnapshot(name string) (Volume, error)
	Describe(first fsproto.FileNumber) (fsproto.Descriptions, error)
	Fingerprints(of fsproto.Blocks) (fsproto.Fingerprints, error)
}
