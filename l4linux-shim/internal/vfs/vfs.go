// Package vfs is the one interface between the block server and a host directory, so that tests can fail, tear and lose what
// passes through.
//
// Nobody trusts it with a volume. The tfs command uses it only to read one file in the VM's scratch directory. It may import
// only ipc and blockproto.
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
	// A Local file system can set space aside.
	Local Kind = iota
	// A FUSE file system may store a file only when the file is closed.
	FUSE
	Other
)

// An FS is a tree of plain files. Names use slashes, and the top is ".". Content is durable once its file is synced, and a name
// is durable once its directory is synced.
type FS interface {
	// Open reports anything but a regular file as missing.
	Open(name string, access Access) (File, error)
	// Size returns the size of a file at the top, even if the file cannot be opened.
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
	// Reserve allocates about length bytes for an empty file, if it can.
	Reserve(length int64)
	// DropCache makes later reads from offset on come from the disk, as far as the file is synced and Linux follows the advice.
	DropCache(offset int64)
	// WriteBehind starts write-back of a range that will not change before it is synced.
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

// Lock waits briefly for the lock, since its holder may just have been killed, and then fails with EBUSY.
func Lock(files FS, exclusive bool) error {
	const timeout, pause = 3 * time.Second, 10 * time.Millisecond
	for waited := time.Duration(0); files.TryLock(exclusive) != nil; time.Sleep(pause) {
		if waited += pause; waited > timeout {
			return syscall.EBUSY
		}
	}
	return nil
}
