package segments

import (
	"io/fs"
	"maps"
	"slices"
	"sync"
	"syscall"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A folder is storage in memory that tests can look into, copy and spoil. It knows nothing of power cuts.
type folder struct {
	mu          sync.Mutex
	files       map[string][]byte
	capacity    int // or 0
	syncFailure error

	used, peak, written, read, syncs int
}

func newFolder() *folder { return &folder{files: map[string][]byte{}} }

func (f *folder) clone() *folder {
	copied := &folder{files: maps.Clone(f.files), used: f.used}
	for name, content := range copied.files {
		copied.files[name] = slices.Clip(content)
	}
	return copied
}

func (f *folder) names() []string { return slices.Sorted(maps.Keys(f.files)) }

func (f *folder) flip(name string, offset int) {
	f.files[name] = slices.Clone(f.files[name])
	f.files[name][offset] ^= 1
}

func (f *folder) List(func(string) bool) (found []storage.File, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for name, content := range f.files {
		found = append(found, storage.File{Name: name, Size: int64(len(content))})
	}
	return found, nil
}

func (f *folder) Has(name string) (bool, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	_, has := f.files[name]
	return has, nil
}

func (f *folder) ReadAt(name string, out []byte, offset int64) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	content, has := f.files[name]
	if f.read += len(out); !has {
		return 0, fs.ErrNotExist
	}
	return copy(out, content[min(offset, int64(len(content))):]), nil
}

func (f *folder) Create(name string) (storage.Writer, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, has := f.files[name]; has {
		panic("a name is used again: " + name)
	}
	f.files[name] = nil
	return folderWriter{f, name}, nil
}

func (f *folder) Remove(names []string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, name := range names {
		f.used -= len(f.files[name])
		delete(f.files, name)
	}
	return nil
}

func (f *folder) Space() (total, free uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return uint64(f.capacity), uint64(max(f.capacity-f.used, 0))
}

func (*folder) Appends() bool                    { return true }
func (*folder) SyncExisting(string, int64) error { return nil }
func (*folder) SetAside(int64)                   {}
func (*folder) Progress() uint64                 { return 0 }
func (*folder) Lock(bool) error                  { return nil }
func (*folder) Close()                           {}

type folderWriter struct {
	*folder
	name string
}

func (w folderWriter) Append(data []byte) (n int, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.capacity > 0 && w.used+len(data) > w.capacity {
		data, err = data[:max(w.capacity-w.used, 0)], syscall.ENOSPC
	}
	w.files[w.name] = append(w.files[w.name], data...)
	w.used, w.written, w.peak = w.used+len(data), w.written+len(data), max(w.peak, w.used+len(data))
	return len(data), err
}

func (w folderWriter) Sync() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.syncs++
	return w.syncFailure
}

func (*folder) Disk() *blockproto.Disk { return &blockproto.Disk{} }
