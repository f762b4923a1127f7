// Package volume says what package front needs of a file system, be it a private volume or a share. It also resolves
// paths for both.
//
// Everybody trusts it to keep a path inside the directory of its capability. Paths and the targets of links are
// hostile. Of this module, it may import only ipc and the protocols fsproto, blockproto and sealedproto.
package volume

import (
	"math"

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

	Read(file fsproto.FileNumber, offset uint64, out []byte) (fsproto.Progress, error)
	// ReadUncached is Read for data that is not worth caching.
	ReadUncached(file fsproto.FileNumber, offset uint64, out []byte) (fsproto.Progress, error)
	Extent(file fsproto.FileNumber, offset uint64) (fsproto.Extent, error)
	Write(file Place, offset uint64, data []byte) (end uint64, err error)
	Truncate(file Place, size uint64) error

	Sync() error
	// Anchor records on this machine what is durable, so that nothing older is accepted.
	Anchor() error
	Info() (fsproto.VolumeInfo, error)

	Complete
}

// The files of a private volume that no path leads to.
const (
	InodeFile       fsproto.FileNumber = 0
	OrphanDirectory                    = RootDirectory + 1
)

// IsStreaming reports whether a transfer looks like part of a stream: it is long, and begins well into its file.
func IsStreaming(offset uint64, length int) bool { return min(offset, uint64(length)) >= 64<<10 }
