package core

import (
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

// blockCost is a cached block's page and its share of the bookkeeping.
const blockCost = blockSize + 320

// maxWaitingLeaves keeps a stream of writes from running through all of the cache's memory.
const maxWaitingLeaves = 8 * blockproto.BatchBlocks

// A cache bounds the blocks in memory and orders the dirty ones for flushing.
// The volume's lock guards it.
type cache struct {
	// top holds the inode of the inode file. It is stored in the checkpoint,
	// and is in no queue.
	top *block

	configured            int // the capacity, unless a replay has needed more
	capacity, size, dirty int
	queue                 block // the sentinel of a ring; queue.newer is the oldest

	// Dirty blocks, oldest first. Entries may have gone stale since they were added.
	leaves   []*block // of regular files
	newNodes []*block // of regular files, and never stored: best written right after their leaves
	metadata []*block
	// What the store may forget. It is told before any later write.
	discards blockproto.Extents
}

func (c *cache) init(bytes uint64) {
	c.top = &block{data: new(crypt.Page)}
	c.configured, c.capacity = int(bytes/blockCost), int(bytes/blockCost)
	c.queue.newer, c.queue.older = &c.queue, &c.queue
}

func (c *cache) enqueue(b *block) {
	b.older, b.newer = c.queue.older, &c.queue
	b.older.newer, b.newer.older = b, b
	c.size += b.weight()
}

func (c *cache) dequeue(b *block) {
	b.older.newer, b.newer.older = b.newer, b.older
	b.older, b.newer = nil, nil
	c.size -= b.weight()
}

// forget drops b, which has no parent any more, and all below it.
func (c *cache) forget(b *block) {
	for _, child := range b.children {
		if child != nil {
			c.forget(child)
		}
	}
	c.markClean(b)
	c.dequeue(b)
	b.recycle(b.data)
	b.data, b.children, b.home = nil, nil, slot{}
}

// evict shrinks the cache until it has room for so many blocks, as far as it can without I/O, but not below a quarter.
// A block that was used since its last turn gets a second chance.
func (c *cache) evict(room int) {
	for turns := 2 * c.size; c.size > max(c.capacity-room, c.capacity/4) && turns > 0; turns-- {
		b := c.queue.newer
		if b.referenced || b.dirty || b.pins > 0 || b.children != nil {
			b.referenced = false
			c.dequeue(b)
			c.enqueue(b)
			continue
		}
		c.drop(b)
	}
}

func (c *cache) drop(b *block) {
	b.home.hold(nil)
	c.forget(b)
}

func (c *cache) markDirty(b *block) {
	if b == c.top {
		return
	}
	if !b.dirty {
		b.dirty = true
		c.dirty++
	}
	if b.redirtied = b.queued; b.queued {
		return
	}
	switch b.queued = true; {
	case b.content && b.Level == 0:
		c.leaves = append(c.leaves, b)
	case b.content && b.home.parent != nil && *b.home.link() == crypt.Link{}:
		c.newNodes = append(c.newNodes, b)
	default:
		c.metadata = append(c.metadata, b)
	}
}

func (c *cache) markClean(b *block) {
	if b.dirty {
		b.dirty = false
		c.dirty--
	}
}

// underPressure reports that metadata should no longer wait for the next checkpoint.
func (c *cache) underPressure() bool {
	return c.dirty > c.capacity*3/4 || len(c.newNodes)+len(c.metadata) > c.capacity || c.size > c.capacity && c.dirty > 0
}

// needsFlush says that there is work for the background.
func (c *cache) needsFlush() bool {
	return c.underPressure() || len(c.leaves) >= blockproto.BatchBlocks || len(c.discards) >= blockproto.MaxDiscards
}

// full says that writers must wait for a flush.
func (c *cache) full() bool {
	return len(c.leaves) > maxWaitingLeaves || c.dirty > c.capacity*7/8 || c.size > c.capacity && c.dirty > 0 ||
		len(c.leaves)+len(c.newNodes)+len(c.metadata)+len(c.discards) > 2*c.capacity
}

// overHardLimit says that not even removals may add to the cache.
func (c *cache) overHardLimit() bool { return c.dirty+len(c.discards) > 4*c.capacity }

// A flushScope says which dirty blocks a flush is to take.
type flushScope uint8

const (
	// flushDue leaves metadata in the cache while there is room, and flushes the blocks that keep changing last.
	flushDue flushScope = iota
	flushLeaves
	flushAll
)

// takeDirty returns the next blocks to flush, and no block before its children.
func (c *cache) takeDirty(wanted flushScope) (batch []*block) {
	take := func(queue *[]*block, secondChance bool) {
		for len(*queue) > 0 && len(batch) < blockproto.BatchBlocks {
			b := (*queue)[0]
			(*queue)[0], *queue, b.queued = nil, (*queue)[1:], false
			switch {
			case !b.dirty || b.hasDirtyChild(): // the child's flush queues it again
			case secondChance && b.redirtied:
				c.markDirty(b)
			default:
				batch = append(batch, b)
			}
		}
	}
	if wanted != flushLeaves {
		take(&c.newNodes, false)
	}
	take(&c.leaves, false)
	if wanted == flushAll && len(batch) == 0 || wanted == flushDue && c.underPressure() {
		take(&c.metadata, wanted == flushDue)
		take(&c.newNodes, false) // a second chance may have moved some here
	}
	return batch
}
