package objectstore

import (
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	// chunkSize is read in one request, so that files that were written together are fetched together.
	chunkSize = 2 << 20
	maxBytes  = 64 << 20
	maxChunks = 16 << 10 // small objects take less than a chunk
	// maxUncachedRead is the largest read that bypasses the cache if it is the first read of its chunk.
	maxUncachedRead = 16 << 10
	// chunksAhead is how many chunks are read ahead for a sequential reader.
	chunksAhead = 3
)

// A Cache holds parts of objects that do not change, in memory. It is safe for concurrent use.
type Cache struct {
	bucket   Bucket
	inFlight chan struct{} // a semaphore for the requests under way

	mu       sync.Mutex
	chunks   *simplelru.LRU[chunkKey, *chunk]
	bytes    int
	readOnce *simplelru.LRU[chunkKey, struct{}]
}

type chunkKey struct {
	name  string
	index int64
}

type chunk struct {
	Part
	err    error
	ready  chan struct{}
	weight int
}

// NewCache returns an empty cache.
func NewCache(bucket Bucket) *Cache {
	c := &Cache{bucket: bucket, inFlight: make(chan struct{}, Parallel)}
	c.chunks, _ = simplelru.NewLRU(maxChunks, func(_ chunkKey, gone *chunk) { c.bytes -= gone.weight }) // only a size of zero fails
	c.readOnce, _ = simplelru.NewLRU[chunkKey, struct{}](maxBytes/chunkSize, nil)
	return c
}

// add needs the lock.
func (c *Cache) add(key chunkKey, added *chunk) {
	c.chunks.Remove(key)
	c.chunks.Add(key, added)
	for c.bytes += added.weight; c.bytes > maxBytes; {
		c.chunks.RemoveOldest()
	}
}

// isFirstRandomRead reports whether a chunk is read for the first time, and the chunk before it is not cached.
func (c *Cache) isFirstRandomRead(key chunkKey) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.readOnce.Add(key, struct{}{})
	return !c.readOnce.Contains(key) && !c.chunks.Contains(key) && !c.chunks.Contains(chunkKey{key.name, key.index - 1})
}

func (c *Cache) chunk(key chunkKey) *chunk {
	c.mu.Lock()
	defer c.mu.Unlock()
	found, isKnown := c.chunks.Get(key)
	if isKnown {
		return found
	}
	found = &chunk{ready: make(chan struct{}), weight: chunkSize}
	c.add(key, found)
	go func() {
		defer close(found.ready)
		c.inFlight <- struct{}{}
		found.Part, found.err = c.bucket.Get(key.name, key.index*chunkSize, chunkSize)
		if <-c.inFlight; found.err != nil {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.chunks.Remove(key)
		}
	}()
	return found
}

// Prefetch begins to fetch a range, unless many requests are under way already.
func (c *Cache) Prefetch(name string, offset, length int64) {
	for index := offset / chunkSize; index*chunkSize < offset+length && len(c.inFlight) < Parallel; index++ {
		c.chunk(chunkKey{name, index})
	}
}

// Read fills the buffer out as far as the object goes, and returns the object's size.
func (c *Cache) Read(name string, offset int64, out []byte) (size int64, err error) {
	if len(out) <= maxUncachedRead && c.isFirstRandomRead(chunkKey{name, offset / chunkSize}) {
		part, err := c.bucket.Get(name, offset, int64(max(len(out), 1)))
		copy(out, part.Data)
		return part.Size, err
	}
	for {
		index := offset / chunkSize
		found := c.chunk(chunkKey{name, index})
		if <-found.ready; found.err != nil {
			return 0, found.err
		}
		c.mu.Lock()
		isStream := c.chunks.Contains(chunkKey{name, index - 1})
		c.mu.Unlock()
		if next := (index + 1) * chunkSize; isStream && next < found.Size {
			c.Prefetch(name, next, min(chunksAhead*chunkSize, found.Size-next))
		}
		n := copy(out, found.Data[min(offset%chunkSize, int64(len(found.Data))):])
		if out, offset = out[n:], offset+int64(n); len(out) == 0 || n == 0 || offset >= found.Size {
			return found.Size, nil
		}
	}
}

// Keep caches a small object that was just written, and takes over content.
func (c *Cache) Keep(name string, content []byte) {
	if len(content) > chunkSize {
		return
	}
	kept := &chunk{Part: Part{Data: content, Size: int64(len(content))}, weight: cap(content), ready: make(chan struct{})}
	close(kept.ready)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.add(chunkKey{name, 0}, kept)
}

// Forget drops an object from the cache, because it has been replaced or removed.
func (c *Cache) Forget(name string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, key := range c.chunks.Keys() {
		if key.name == name {
			c.chunks.Remove(key)
		}
	}
}
