package storage

import (
	"errors"
	"io/fs"
	"sync"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/objectstore"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// smallObject is the size up to which an object is fetched whole. A short command writes such objects, and an opening reads
// their checkpoint, then their index, and then their inodes.
const smallObject = 256 << 10

type objects struct {
	bucket objectstore.Bucket
	cache  *objectstore.Cache
	writeBuffers
	small sync.Map // the names of the listed objects that are fetched whole
}

// InBucket keeps each file as an object, which is uploaded when it is synced. No request has a condition.
func InBucket(b objectstore.Bucket) Storage {
	return &objects{bucket: b, cache: objectstore.NewCache(b)}
}

func (o *objects) List(func(string) bool) (found []File, err error) {
	err = o.bucket.List("", false, func(name string, size int64) {
		if found = append(found, File{name, size}); size <= smallObject {
			o.small.Store(name, true)
		}
	})
	return found, err
}

func (o *objects) Has(name string) (bool, error) {
	_, err := o.bucket.Get(name, 0, 1)
	return err == nil, unlessMissing(err)
}

func (o *objects) ReadAt(name string, out []byte, offset int64) (int, error) {
	if n, isBuffered := o.readBuffered(name, out, offset); isBuffered {
		return n, nil
	}
	if _, isSmall := o.small.Load(name); isSmall {
		o.cache.Prefetch(name, 0, 1)
	}
	size, err := o.cache.Read(name, offset, out)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, fs.ErrNotExist
	}
	return int(min(max(size-offset, 0), int64(len(out)))), err
}

func (o *objects) Create(name string) (Writer, error) {
	return o.begin(name, func(content []byte) error {
		_, err := o.bucket.Put(name, content, objectstore.Always)
		if err == nil {
			o.cache.Keep(name, content)
		}
		return err
	}), nil
}

func (o *objects) Remove(names []string) error {
	for _, name := range names {
		o.small.Delete(name)
	}
	return o.bucket.Remove(names)
}

func (o *objects) Progress() uint64 { return o.bucket.Progress() }

func (*objects) Appends() bool                    { return false }
func (*objects) SyncExisting(string, int64) error { return nil }
func (*objects) Space() (total, free uint64)      { return 0, 0 }
func (*objects) Disk() *blockproto.Disk           { return &blockproto.Disk{} }
func (*objects) SetAside(int64)                   {}
func (*objects) Lock(bool) error                  { return nil }
func (*objects) Close()                           {}
