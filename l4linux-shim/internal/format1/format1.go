// Package format1 reads a store of format 1, which a store of segments takes as its base. It changes such a store only to
// mark it as upgraded, and to remove files that are no longer needed.
//
// Nobody trusts it. It may import ipc, blockproto and the packages below segments: index, objectstore, storage, storedir and
// vfs.
package format1

import (
	"crypto/sha256"
	"errors"
	"io/fs"
	"iter"
	"log"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	blockSize = blockproto.BlockSize
	// markedVersion is the format that the mark announces.
	markedVersion = 2
)

// A Store is what format 1 may have left in a directory or a bucket.
type Store interface {
	// Owns reports whether a listed file belongs to format 1. A file that holds nothing but the mark does not.
	Owns(file storage.File) bool
	// IsMark reports whether the mark has this name.
	IsMark(name string) bool
	// Keys returns no slots once the store is marked.
	Keys() (keys blockproto.Keys, isWhole bool, err error)
	// Mark durably replaces the key slots by a file that earlier releases refuse as a newer format.
	Mark() error
	// Open returns the base. If the history is missing or damaged, the base has an empty one.
	Open() (Base, error)
	// RemoveAll leaves only the mark.
	RemoveAll() error
	// Progress rises during a call that works through many files.
	Progress() uint64
}

// A Base is the last committed state of a [Store]. It is safe for concurrent use.
type Base interface {
	History() History
	// Read fills the buffer out. Blocks that the store lacks read as zeros.
	Read(extent blockproto.Extent, out []byte) error
	// Stored yields, in order, extents that cover every block that was written and not discarded, starting at the key from.
	Stored(from index.Key) iter.Seq2[blockproto.Extent, error]
	// Remove frees what it can of the blocks before a key, and of some containers.
	Remove(before index.Key, emptied []blockproto.Container) error
	Close()
}

// A History is the last checkpoint, and the transactions after it.
type History struct {
	Checkpoint   []byte
	Transactions [][]byte
}

// A Digest tells one history from another.
type Digest [16]byte

// Digest is zero for an empty history.
func (h History) Digest() (digest Digest) {
	if len(h.Checkpoint) == 0 {
		return digest
	}
	last := h.Checkpoint
	if n := len(h.Transactions); n > 0 {
		last = h.Transactions[n-1]
	}
	sum := sha256.Sum256(last)
	return Digest(sum[:len(digest)])
}

func ignoreMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func refuseNewer(what string, version uint8) error {
	err := ipc.NewerFormat(what, version, markedVersion)
	log.Print(err) // the fs server does not show this task's error messages
	return err
}

// clipFrom returns the part of an extent from a key on, and whether there is one.
func clipFrom(extent blockproto.Extent, from index.Key) (blockproto.Extent, bool) {
	if extent.Container == from.Container {
		extent.Start = max(extent.Start, from.Position)
	}
	return extent, extent.Container >= from.Container && extent.Start < extent.End
}
