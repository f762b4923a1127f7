// Package storage is all that a store of segments needs of a directory or a bucket: files that
// have one writer, that only grow, and that are never renamed.
package storage

import "github.com/trustedfs/trustedfs/servers/fs/blockproto"

// A File is one entry of a listing.
type File struct {
	Name string
	Size int64
}

// A Storage is one flat set of files. It is safe for concurrent use.
type Storage interface {
	// List may leave out the sizes of the files that are not wanted, and does not open those.
	List(isWanted func(name string) bool) ([]File, error)
	// Has reports whether a file is there now, whatever is cached of it.
	Has(name string) (bool, error)
	// ReadAt fills out as far as the file goes. It sees what an open [Writer] has appended. A missing file is ENOENT.
	ReadAt(name string, out []byte, offset int64) (int, error)
	// Create makes a file whose name nobody has used before.
	Create(name string) (Writer, error)
	// Appends reports whether a file can grow after it was synced. If not, it appears whole or not at all. It may write to find out.
	Appends() bool
	// SyncExisting makes another process's file durable. Reads from offset on then show what the disk has, and not what a failed sync left in memory.
	SyncExisting(name string, offset int64) error
	// Remove need not be durable, and does not mind files that are missing.
	Remove(names []string) error
	// Space returns zeros if the storage does not tell.
	Space() (total, free uint64)
	Disk() *blockproto.Disk
	// SetAside holds so many bytes of the disk, if it can, and gives them back for 0. No listing shows them.
	SetAside(bytes int64)
	// Progress rises whenever the storage has given something, also in the course of one long call.
	Progress() uint64
	// Lock is a courtesy. It keeps other processes away if the storage can.
	Lock(exclusive bool) error
	Close()
}

// A Writer is used by one goroutine at a time.
type Writer interface {
	// Append returns how much the file has grown, also after a failure.
	Append(data []byte) (int, error)
	// Sync makes the file and its name durable. After a failure nothing is known of the file, and no further Sync proves anything.
	Sync() error
	Close()
}
