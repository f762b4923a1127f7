// Package vfs is the one seam between the block server and its storage, so that
// tests can fail, tear and lose what passes through.
package vfs

import (
	"cmp"
	"io"
	"syscall"
	"time"
)

// Access says how to open a file.
type Access uint8

// The ways to open a file.
const (
	ReadOnly  Access = iota
	Create           // for reading and writing, and create it if it is missing
	CreateNew        // for writing only, and fail with EEXIST unless it is missing
)

// A Kind says what can be expected of a file system.
type Kind uint8

// The kinds.
const (
	// Local ones can set space aside.
	Local Kind = iota
	// FUSE ones may store a file only when it is closed.
	FUSE
	Other
)

// An FS is a tree of plain files. Names use slashes; the top is ".". Nothing is
// durable until it is synced, and a name is not until its directory is.
type FS interface {
	// Open reports anything but a regular file as missing.
	Open(name string, access Access) (File, error)
	// Size is Open and [File.Size], for a file at the top, and also if that cannot be opened.
	Size(name string) (int64, error)
	Mkdir(name string) error
	Remove(name string) error
	RemoveDir(name string) error
	Rename(from, to string) error
	List(directory string) ([]string, error)
	SyncDir(directory string) error
	Kind() Kind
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
	// DataAfter returns the next range from offset on that is no hole, or [io.EOF].
	DataAfter(offset int64) (start, end int64, err error)
	// Reserve has an empty file take about so much space, if it can.
	Reserve(length int64)
	// DropCache has later reads from offset on come from the disk, as far as the file is synced and Linux agrees.
	DropCache(offset int64)
	// WriteBehind says that a range will be synced and not changed before.
	WriteBehind(offset, length int64)
	Sync() error
}

// WriteFile makes a new file and its name durable.
func WriteFile(files FS, name string, content []byte) error {
	file, err := files.Open(name, CreateNew)
	if err != nil {
		return err
	}
	if _, err = file.WriteAt(content, 0); err == nil {
		err = file.Sync()
	}
	if err = cmp.Or(err, file.Close()); err != nil {
		return err
	}
	return files.SyncDir(".")
}

// Lock gives a command that was just killed time to finish dying, and then fails with EBUSY.
func Lock(files FS, exclusive bool) error {
	const timeout, pause = 3 * time.Second, 10 * time.Millisecond
	for waited := time.Duration(0); files.TryLock(exclusive) != nil; time.Sleep(pause) {
		if waited += pause; waited > timeout {
			return syscall.EBUSY
		}
	}
	return nil
}
