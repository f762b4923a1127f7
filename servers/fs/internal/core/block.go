package core

import (
	"slices"
	"sync"

	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

// A block is a node or a leaf in the cache. Its parent is in the cache too.
type block struct {
	crypt.Address
	// data is replaced, not changed, by a transaction, so that the flusher can
	// seal a page without a lock. It is nil once the block has left the cache.
	data    *crypt.Page
	before  *crypt.Page // what a rollback restores; nil outside a transaction
	sealing *crypt.Page // what the flusher is reading

	home           slot
	children       []*block // nil unless one is cached
	cachedChildren int
	folds          folds

	newer, older *block // the eviction queue
	pins         int32
	referenced   bool

	content    bool // a leaf or a node of a regular file
	dropBehind bool // a leaf that leaves the cache as soon as it is stored
	dirty      bool
	isNew      bool // it had no link when the flusher took it
	queued     bool // for flushing
	spilled    bool // a node that must be stored, since its parent has no room for it
	redirtied  bool // since it was queued
}

// A slot is the place in a parent that links to one child.
type slot struct {
	parent *block
	index  int
}

// stride returns the distance between b's links. In a leaf of the inode file
// each inode begins with the link to its file's root.
func (b *block) stride() int {
	if b.Level == 0 {
		return inodeSize
	}
	return crypt.LinkSize
}

func (s slot) link() *crypt.Link {
	return (*crypt.Link)(s.parent.data[s.index*s.parent.stride():])
}

func (s slot) cached() *block {
	if s.parent.children == nil {
		return nil
	}
	return s.parent.children[s.index]
}

func (s slot) isHole() bool { return s.cached() == nil && *s.link() == crypt.Link{} }

// hold makes child, which may be nil, the cached block of s.
func (s slot) hold(child *block) {
	parent := s.parent
	if previous := s.cached(); previous != nil {
		previous.home, parent.children[s.index] = slot{}, nil
		parent.cachedChildren--
	}
	if child != nil {
		if parent.children == nil {
			parent.children = make([]*block, blockSize/parent.stride())
		}
		child.home, parent.children[s.index] = s, child
		parent.cachedChildren++
	}
	if parent.cachedChildren == 0 { // a cache full of nodes would otherwise outgrow its size by a quarter
		parent.children = nil
	}
}

func (b *block) hasDirtyChild() bool {
	return slices.ContainsFunc(b.children, func(child *block) bool { return child != nil && child.dirty })
}

var (
	zeroPage crypt.Page
	pages    = sync.Pool{New: func() any { return new(crypt.Page) }}
)

// newPage returns a page with arbitrary content.
func newPage() *crypt.Page { return pages.Get().(*crypt.Page) }

// recycle takes back a page that b no longer needs.
func (b *block) recycle(page *crypt.Page) {
	if page != &zeroPage && page != b.sealing {
		pages.Put(page)
	}
}
