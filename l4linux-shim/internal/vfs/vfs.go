// Package vfs is the one seam between the block server and its storage, so that
// tests can fail, tear and lose what passes through.
package vfs

import (
	"io"
	"syscall"
	"time"
)

// Access says how to open a file.
type Access uint8

// The ways to open a file.
const (
	ReadOnly Access = iota
	ReadWrite
	Create    // ReadWrite, and create it if it is missing
	CreateNew // ReadWrite, and fail with EEXIST unless it is missing
)

// An FS is a tree of plain files. Names use slashes; the top is ".". Nothing is
// durable until it is synced, and a name is not until its directory is.
type FS interface {
	// Open reports anything but a regular file as missing.
	Open(name string, access Access) (File, error)
	Mkdir(name string) error
	Remove(name string) error
	RemoveDir(name string) error
	Rename(from, to string) error
	List(directory string) ([]string, error)
	SyncDir(directory string) error
	// SyncAll syncs every file and directory, or returns [errors.ErrUnsupported].
	SyncAll() error
	// Space returns the size of the disk and what is free on it, in bytes.
	Space() (total, free uint64, err error)
	// TryLock returns EWOULDBLOCK if another process holds the tree.
	TryLock(exclusive bool) error
}

// A File is an open file. ReadAt reports its end as [io.EOF].
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	Truncate(size int64) error
	// Punch frees a range if it can. What the range then reads as is undefined.
	Punch(offset, length int64) error
	// Reserve sets space aside for a range if it can, and leaves the size alone.
	Reserve(offset, length int64)
	// Prefetch says that a range will be read soon.
	Prefetch(offset, length int64)
	// DropCache has later reads from offset on come from the disk, as far as the file is synced and Linux agrees.
	DropCache(offset int64)
	// WriteBehind says that a range will be synced and not changed before.
	WriteBehind(offset, length int64)
	Sync() error
}

// Lock gives a command that was just killed time to finish dying, and then fails with EBUSY.
func Lock(files FS, exclusive bool) error {
	const patience, pause = 3 * time.Second, 10 * time.Millisecond
	for waited := time.Duration(0); files.TryLock(exclusive) != nil; time.Sleep(pause) {
		if waited += pause; waited > patience {
			return syscall.EBUSY
		}
	}
	return nil
}
