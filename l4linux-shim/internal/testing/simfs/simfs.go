// Package simfs is a file system in memory for tests. It can fail any call, and can show what a power cut could leave.
//
// Only what was synced is sure to survive a power cut. Of the rest, each sector, each change of a size and each change of a
// directory survives or not on its own. That covers reordered and torn writes, and files that have their size but not their
// data, as under delayed allocation.
//
// Only tests use it, and they trust it as their model of a disk. It may import only vfs.
package simfs

import (
	"io"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
)

// A Call is one use of the store.
type Call struct {
	Op, Name string
	Changes  bool // the call does not only read
}

// An FS implements [vfs.FS].
type FS struct {
	// Before is asked before each call, with the store locked. If it returns an
	// error the call fails, after doing half of a write. It may call [FS.PowerCut].
	Before func(Call) error
	// Forgets says which syncs to report as done without doing them.
	Forgets func(Call) bool
	// Capacity, if not zero, is the number of bytes after which writes fail with ENOSPC.
	Capacity int64

	mu   sync.Mutex
	root *node
}

// New returns an empty store.
func New() *FS { return &FS{root: newNode(true)} }

// PowerCut returns the store as it might be after a power cut. It must not overlap other calls.
func (f *FS) PowerCut(random *rand.Rand) *FS {
	survival := []float64{0, 0.1, 0.5, 0.9, 0.99, 1}[random.IntN(6)]
	return &FS{root: f.root.afterCrash(func() bool { return random.Float64() < survival })}
}

// Kill returns the store as a killed process leaves it: every write is visible, and no more durable than before.
func (f *FS) Kill() *FS { return &FS{root: f.root.clone(map[*node]*node{})} }

// Locked calls do while no other call runs.
func (f *FS) Locked(do func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	do()
}

// Used returns the bytes that files take. It must not overlap other calls.
func (f *FS) Used() int64 { return f.root.used() }

func (f *FS) call(call Call, do func() error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.Before != nil {
		if err := f.Before(call); err != nil {
			return err
		}
	}
	if f.Forgets != nil && f.Forgets(call) {
		return nil
	}
	return do()
}

func (f *FS) find(name string) *node {
	at := f.root
	for part := range strings.SplitSeq(name, "/") {
		if part != "." && at != nil {
			at = at.now.entries[part]
		}
	}
	return at
}

func (f *FS) inDirectory(op, name string, do func(directory *node, base string) error) error {
	return f.call(Call{op, name, true}, func() error {
		directory := f.find(path.Dir(name))
		if directory == nil || !directory.isDirectory {
			return syscall.ENOENT
		}
		return do(directory, path.Base(name))
	})
}

// Open implements [vfs.FS].
func (f *FS) Open(name string, access vfs.Access) (opened vfs.File, err error) {
	err = f.call(Call{"open", name, access >= vfs.Create}, func() error {
		n := f.find(name)
		if n != nil && access == vfs.CreateNew {
			return syscall.EEXIST
		}
		if directory := f.find(path.Dir(name)); n == nil && directory != nil && access >= vfs.Create {
			n = newNode(false)
			directory.change(func(s *state) { s.entries[path.Base(name)] = n })
		}
		if n == nil || n.isDirectory {
			return syscall.ENOENT
		}
		opened = &file{f, n, name, access}
		return nil
	})
	return opened, err
}

// Size implements [vfs.FS].
func (f *FS) Size(name string) (size int64, err error) {
	err = f.call(Call{"size", name, false}, func() error {
		n := f.find(name)
		if n == nil || n.isDirectory {
			return syscall.ENOENT
		}
		size = n.now.size
		return nil
	})
	return size, err
}

// Mkdir implements [vfs.FS].
func (f *FS) Mkdir(name string) error {
	return f.inDirectory("mkdir", name, func(directory *node, base string) error {
		if directory.now.entries[base] != nil {
			return syscall.EEXIST
		}
		made := newNode(true)
		directory.change(func(s *state) { s.entries[base] = made })
		return nil
	})
}

// Remove implements [vfs.FS].
func (f *FS) Remove(name string) error {
	return f.inDirectory("remove", name, func(directory *node, base string) error {
		if n := directory.now.entries[base]; n == nil {
			return syscall.ENOENT
		} else if len(n.now.entries) > 0 {
			return syscall.ENOTEMPTY
		}
		directory.change(func(s *state) { delete(s.entries, base) })
		return nil
	})
}

// RemoveDir implements [vfs.FS].
func (f *FS) RemoveDir(name string) error { return f.Remove(name) }

// Rename implements [vfs.FS].
func (f *FS) Rename(from, to string) error {
	return f.inDirectory("rename", from, func(directory *node, base string) error {
		moved := directory.now.entries[base]
		if moved == nil {
			return syscall.ENOENT
		}
		directory.change(func(s *state) {
			delete(s.entries, base)
			s.entries[path.Base(to)] = moved
		})
		return nil
	})
}

// List implements [vfs.FS].
func (f *FS) List(directory string) (names []string, err error) {
	err = f.call(Call{"list", directory, false}, func() error {
		n := f.find(directory)
		if n == nil || !n.isDirectory {
			return syscall.ENOENT
		}
		names = slices.Sorted(maps.Keys(n.now.entries))
		return nil
	})
	return names, err
}

// SyncDir implements [vfs.FS].
func (f *FS) SyncDir(directory string) error {
	return f.call(Call{"syncdir", directory, true}, func() error {
		n := f.find(directory)
		if n == nil {
			return syscall.ENOENT
		}
		n.sync()
		return nil
	})
}

// Kind implements [vfs.FS].
func (*FS) Kind() vfs.Kind { return vfs.Other }

// Space implements [vfs.FS].
func (f *FS) Space() (total, free uint64, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.Capacity == 0 {
		return 0, 0, syscall.ENOSYS
	}
	return uint64(f.Capacity), uint64(max(f.Capacity-f.Used(), 0)), nil
}

// TryLock implements [vfs.FS].
func (*FS) TryLock(bool) error { return nil }

type file struct {
	fs     *FS
	node   *node
	name   string
	access vfs.Access
}

func (f *file) changing(op string, do func() error) error {
	if f.access == vfs.ReadOnly {
		return syscall.EBADF
	}
	return f.fs.call(Call{op, f.name, true}, do)
}

func (f *file) ReadAt(out []byte, offset int64) (n int, err error) {
	err = f.fs.call(Call{"read", f.name, false}, func() error {
		if n = f.node.now.read(out, offset); n < len(out) {
			return io.EOF
		}
		return nil
	})
	return n, err
}

func (f *file) WriteAt(data []byte, offset int64) (int, error) {
	isFull := false
	err := f.changing("write", func() error {
		if isFull = f.fs.Capacity > 0 && f.fs.Used()+f.node.now.growth(offset, len(data)) > f.fs.Capacity; isFull {
			return syscall.ENOSPC
		}
		f.node.write(data, offset)
		return nil
	})
	if err == nil {
		return len(data), nil
	}
	if isFull || f.access == vfs.ReadOnly {
		return 0, err
	}
	f.fs.Locked(func() { f.node.write(data[:len(data)/2], offset) })
	return len(data) / 2, err
}

func (f *file) Size() (size int64, err error) {
	err = f.fs.call(Call{"size", f.name, false}, func() error {
		size = f.node.now.size
		return nil
	})
	return size, err
}

func (f *file) Truncate(size int64) error {
	return f.changing("truncate", func() error {
		f.node.change(func(s *state) {
			s.punch(size, s.size)
			s.size = size
		})
		return nil
	})
}

func (f *file) DataAfter(offset int64) (start, end int64, err error) {
	err = f.fs.call(Call{"seek", f.name, false}, func() error {
		held := slices.Sorted(maps.Keys(f.node.now.sectors))
		i, _ := slices.BinarySearch(held, offset/sectorSize)
		if i == len(held) {
			return io.EOF
		}
		for start, end = max(held[i]*sectorSize, offset), held[i]*sectorSize; i < len(held) && held[i]*sectorSize == end; i++ {
			end += sectorSize
		}
		return nil
	})
	return start, end, err
}

func (f *file) Sync() error {
	err := f.fs.call(Call{"sync", f.name, true}, func() error {
		f.node.sync()
		return nil
	})
	if err != nil { // as Linux does: the pages stay readable, and no later sync writes them
		f.fs.Locked(func() { f.node.pending = nil })
	}
	return err
}

func (f *file) DropCache(int64) {
	f.fs.Locked(func() {
		if len(f.node.pending) == 0 {
			f.node.now = f.node.durable.clone()
		}
	})
}

func (*file) Reserve(int64)            {}
func (*file) WriteBehind(int64, int64) {}
func (*file) Close() error             { return nil }
