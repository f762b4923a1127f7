// Package s3objects keeps the named objects of a backup or a share in a bucket.
//
// Nobody trusts it. It may import objects, bucket and objectstore.
package s3objects

import (
	"bytes"
	"crypto/rand"
	"log"
	"strings"
	"sync/atomic"
	"syscall"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucket"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/objectstore"
	"github.com/trustedfs/trustedfs/servers/objects"
)

const (
	lockName = "lock"
	// maxObject bounds the memory of a draft, which is sent in one request.
	maxObject = 1 << 30
)

// A Bucket keeps each named object as one S3 object.
type Bucket struct {
	bucket *bucket.Bucket
	cache  *objectstore.Cache
	holder atomic.Pointer[[]byte] // the content of the lock object while this task holds the lock
}

// New returns an [objectserver.Backend] on b.
func New(b *bucket.Bucket) *Bucket { return &Bucket{bucket: b, cache: objectstore.NewCache(b)} }

// List implements [objectserver.Backend].
func (b *Bucket) List(directory string) (found []objects.Object, err error) {
	prefix := strings.TrimPrefix(directory+"/", "./")
	err = b.bucket.List(prefix, false, func(name string, size int64) {
		found = append(found, objects.Object{Name: strings.TrimPrefix(name, prefix), Size: size})
	})
	return found, err
}

// Read implements [objectserver.Backend].
func (b *Bucket) Read(request *objects.ReadRequest, out []byte) (int64, error) {
	if request.MayCache {
		return b.cache.Read(request.Name, request.Offset, out)
	}
	part, err := b.bucket.Get(request.Name, request.Offset, int64(max(len(out), 1)))
	copy(out, part.Data)
	return part.Size, err
}

type bucketDraft struct {
	bytes.Buffer
	in   *Bucket
	name string
}

// Create implements [objectserver.Backend].
func (b *Bucket) Create(name string) (objects.Draft, error) {
	return &bucketDraft{in: b, name: name}, nil
}

func (d *bucketDraft) Write(p []byte) (int, error) {
	if d.Len()+len(p) > maxObject {
		return 0, syscall.EFBIG
	}
	return d.Buffer.Write(p)
}

func (d *bucketDraft) Commit() error {
	if err := d.in.checkLock(); err != nil {
		return err
	}
	defer d.in.cache.Forget(d.name)
	if _, err := d.in.bucket.Put(d.name, d.Bytes(), objectstore.Always); err != nil || !strings.HasSuffix(d.name, ".index") {
		return err
	}
	return d.in.checkLock() // a later holder that has not seen this checkpoint would remove its packs
}

func (*bucketDraft) Close() {}

// Remove implements [objectserver.Backend].
func (b *Bucket) Remove(name string) error {
	if err := b.checkLock(); err != nil {
		return err
	}
	defer b.cache.Forget(name)
	return b.bucket.Remove([]string{name})
}

// Lock takes the lock from any other holder, since a bucket cannot tell whether that holder is alive.
func (b *Bucket) Lock() error {
	holder := []byte(rand.Text())
	_, err := b.bucket.Put(lockName, holder, objectstore.Always)
	b.holder.Store(&holder)
	return err
}

func (b *Bucket) checkLock() error {
	holder := b.holder.Load()
	if holder == nil {
		return nil
	}
	found, err := b.bucket.Get(lockName, 0, 1<<10)
	if err == nil && !bytes.Equal(found.Data, *holder) {
		log.Print("another server has taken over the bucket")
		return syscall.EROFS
	}
	return err
}

// Activity implements [objectserver.Backend].
func (b *Bucket) Activity() uint64 { return b.bucket.Progress() }
