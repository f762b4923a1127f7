package storage

import (
	"errors"
	"io/fs"
	"sync"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucket"
)

type objects struct {
	bucket *bucket.Bucket
	cache  *bucket.Cache

	mu     sync.RWMutex
	drafts map[string][]byte
}

// InBucket keeps each file as an object, which is uploaded when it is synced. No request has a condition.
func InBucket(b *bucket.Bucket) Storage {
	return &objects{bucket: b, cache: bucket.NewCache(b), drafts: map[string][]byte{}}
}

func (o *objects) List(func(string) bool) (found []File, err error) {
	err = o.bucket.List("", false, func(name string, size int64) { found = append(found, File{name, size}) })
	return found, err
}

func (o *objects) Has(name string) (bool, error) {
	_, err := o.bucket.Get(name, 0, 1)
	return err == nil, unlessMissing(err)
}

func (o *objects) ReadAt(name string, out []byte, offset int64) (int, error) {
	o.mu.RLock()
	draft, isDraft := o.drafts[name]
	if o.mu.RUnlock(); isDraft {
		return copy(out, draft[min(offset, int64(len(draft))):]), nil
	}
	size, err := o.cache.Read(name, offset, out)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, fs.ErrNotExist
	}
	return int(min(max(size-offset, 0), int64(len(out)))), err
}

func (o *objects) Create(name string) (Writer, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.drafts[name] = nil
	return &upload{in: o, name: name}, nil
}

func (o *objects) Remove(names []string) error { return o.bucket.Remove(names) }

func (*objects) Appends() bool               { return false }
func (*objects) Settle(string, int64) error  { return nil }
func (*objects) Space() (total, free uint64) { return 0, 0 }
func (*objects) Lock(bool) error             { return nil }
func (*objects) Close()                      {}

type upload struct {
	in      *objects
	name    string
	content []byte
}

func (u *upload) Append(data []byte) (int, error) {
	u.content = append(u.content, data...)
	u.in.mu.Lock()
	defer u.in.mu.Unlock()
	u.in.drafts[u.name] = u.content
	return len(data), nil
}

func (u *upload) Sync() error {
	_, err := u.in.bucket.Put(u.name, u.content, bucket.Always)
	if err == nil {
		u.in.cache.Keep(u.name, u.content)
	}
	return err
}

func (u *upload) Close() {
	u.in.mu.Lock()
	defer u.in.mu.Unlock()
	delete(u.in.drafts, u.name)
}
