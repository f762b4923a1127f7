// Package volume says what package front needs of a file system, be it a private volume or a share.
package volume

import (
	"math"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

const (
	// RootDirectory is the top of every volume.
	RootDirectory fsproto.FileNumber = 1
	// AtEnd is the offset at which a write appends.
	AtEnd = math.MaxUint64
)

// A Volume is safe for concurrent use. A file is open, and keeps its number, from
// OpenFile, Create or Retain until as many calls of Release.
type Volume interface {
	OpenFile(place Place, flags fsproto.OpenFlags, spec fsproto.NewFile) (fsproto.Attr, error)
	Create(place Place, spec fsproto.NewFile) (fsproto.Attr, error)
	Retain(file fsproto.FileNumber)
	Release(file fsproto.FileNumber)

	Link(from, to Place, onConflict fsproto.OnConflict) error
	Rename(from, to Place, onConflict fsproto.OnConflict) error
	Remove(place Place) error
	ReadDir(place Place, position uint64) (fsproto.Listing, error)
	ReadLink(place Place) (string, error)

	Stat(place Place) (fsproto.Attr, error)
	SetAttr(place Place, fields fsproto.Fields, attr fsproto.Attr) (fsproto.Attr, error)
	Xattrs(place Place) (fsproto.Xattrs, error)
	SetXattr(place Place, xattr fsproto.Xattr, remove bool) error

	Read(file fsproto.FileNumber, offset uint64, out []byte) (fsproto.Progress, error)
	// ReadPassing is Read of what is not worth caching.
	ReadPassing(file fsproto.FileNumber, offset uint64, out []byte) (fsproto.Progress, error)
	Extent(file fsproto.FileNumber, offset uint64) (fsproto.Extent, error)
	Write(file Place, offset uint64, data []byte) (end uint64, err error)
	Truncate(file Place, size uint64) error
	Grow(file Place, size uint64) error
	Punch(file Place, first, end uint64) (reached uint64, err error)

	Sync() error
	// Anchor records on this machine what is durable, so that nothing older is accepted.
	Anchor() error
	Observe(observer func(Origin, fsproto.Change))
	Info() (fsproto.VolumeInfo, error)
	Space() (blockproto.Space, error)

	Health() fsproto.Health
	// ObserveHealth has observer called whenever the health changes. The observer must not call the volume.
	ObserveHealth(observer func())
	// Admit waits and fails as a change would.
	Admit() error
}

// The files of a [Maintained] volume that no path leads to.
const (
	InodeFile fsproto.FileNumber = 0
	Orphanage                    = RootDirectory + 1
)

// Maintained is a volume that can also be checked, repaired and backed up, and that has snapshots.
type Maintained interface {
	Movable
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
	Scan(since uint32, marks fsproto.Marks, window []byte, pass func(*fsproto.Found) error) (fsproto.Scanned, error)

	Snapshots() (fsproto.Snapshots, error)
	TakeSnapshot(name string) (fsproto.Snapshot, error)
	RemoveSnapshots(names []string) error
	// OpenSnapshot returns a volume whose top directory is open. It is over once no file is.
	OpenSnapshot(name string) (Volume, error)
	Describe(first fsproto.FileNumber) (fsproto.Descriptions, error)
	Fingerprints(of fsproto.Blocks) (fsproto.Fingerprints, error)
}

// IsStreaming takes a long transfer that is well into its file for part of a stream.
func IsStreaming(offset uint64, length int) bool { return min(offset, uint64(length)) >= 64<<10 }
