// Package storage gives a directory and a bucket the one interface that a store of segments needs: files that have one
// writer, that only grow, and that are never renamed.
//
// Nobody trusts it. It may import blockproto, objectstore and vfs.
package storage

import "github.com/trustedfs/trustedfs/servers/fs/blockproto"

// A File is one entry of a listing.
type File struct {
	Name string
	Size int64
}

// A Storage is one flat set of files. It is safe for concurrent use.
type Storage interface {
	// List returns all files. It does not open the files that are not wanted, and may leave out their sizes.
	List(isWanted func(name string) bool) ([]File, error)
	// Has reports whether a file is there now, whatever is cached of it.
	Has(name string) (bool, error)
	// ReadAt fills the buffer out as far as the file goes. It sees what an open [Writer] has appended. A missing file is ENOENT.
	ReadAt(name string, out []byte, offset int64) (int, error)
	// Create makes a file whose name nobody has used before.
	Create(name string) (Writer, error)
	// Appends reports whether a file can grow after it was synced. If not, a file appears whole or not at all. Appends may write a
	// probe to find out.
	Appends() bool
	// SyncExisting makes a file durable that another process has written. Reads from offset on then show what the disk has, and not
	// what a failed sync left in memory.
	SyncExisting(name string, offset int64) error
	// Remove removes files, of which some may be missing. The removal need not be durable.
	Remove(names []string) error
	// Space returns the size of the storage and its free bytes, or zeros if they are unknown.
	Space() (total, free uint64)
	Disk() *blockproto.Disk
	// SetAside allocates so many bytes of the disk, if it can. The value 0 frees them. No listing shows them.
	SetAside(bytes int64)
	// Progress rises whenever the storage completes some work, even during one long call.
	Progress() uint64
	// Lock takes an advisory lock against other processes, if the storage has locks.
	Lock(exclusive bool) error
	Close()
}

// A Writer is used by one goroutine at a time.
type Writer interface {
	// Append returns how much the file has grown, also after a failure.
	Append(data []byte) (int, error)
	// Sync makes the file and its name durable. After a failure the file's content is unknown, and no further Sync proves anything.
	Sync() error
	Close()
}
