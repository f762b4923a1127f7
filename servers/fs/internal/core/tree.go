package core

import (
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

func (in *inode) rootLevel() uint8 { return rootLevel(blocksIn(in.Size)) }

// address returns the block of a level that lies above the given leaf.
func (in *inode) address(level uint8, leaf uint64) crypt.Address {
	at := crypt.Address{File: in.File, Level: level, Index: leaf / span(level), Plaintext: in.Plaintext && level == 0}
	if in.hasScheme() {
		at.Scheme = in.Scheme
	}
	return at
}

// towards returns the slot of node that leads to a leaf.
func towards(node *block, leaf uint64) slot {
	return slot{node, int(leaf / span(node.Level-1) % fanOut)}
}

// descend returns the slot of a leaf, which must lie inside the file. Unless it
// is to create missing nodes, it stops at a hole and returns that hole's level.
func (t *tx) descend(in *inode, leaf uint64, create bool) (s slot, level uint8, err error) {
	for s, level = in.home, in.rootLevel(); level > 0; level-- {
		node, err := t.child(s, in, in.address(level, leaf))
		if err != nil || node == nil && !create {
			return s, level, err
		}
		if node == nil {
			node = t.create(s, in, in.address(level, leaf))
		}
		s = towards(node, leaf)
	}
	return s, 0, nil
}

// leaf returns a leaf of the file, or nil for a hole.
func (t *tx) leaf(in *inode, index uint64) (*block, error) {
	if index >= blocksIn(in.Size) {
		return nil, nil
	}
	s, level, err := t.descend(in, index, false)
	if err != nil || level > 0 {
		return nil, err
	}
	return t.child(s, in, in.address(0, index))
}

// fillLeaf returns a leaf inside the file, creating it if need be. One that will
// be overwritten whole is not read, so a damaged one can be replaced.
func (t *tx) fillLeaf(in *inode, index uint64, whole bool) (*block, error) {
	s, _, err := t.descend(in, index, true)
	if err != nil {
		return nil, err
	}
	t.countFilled(in, s)
	if s.cached() == nil && (whole || s.isHole()) {
		return t.create(s, in, in.address(0, index)), nil
	}
	return t.child(s, in, in.address(0, index))
}

// countFilled counts a block that fills a hole. Call it before the leaf's slot is given the block.
func (t *tx) countFilled(in *inode, s slot) {
	if s.isHole() {
		t.change(in)
		in.Blocks++
	}
}

// punchLeaf makes a hole of a leaf inside the file, and returns the next leaf that may not be one.
func (t *tx) punchLeaf(in *inode, index uint64) (next uint64, err error) {
	s, level, err := t.descend(in, index, false)
	if next = (index/span(level) + 1) * span(level); err != nil || s.isHole() {
		return next, err
	}
	t.put(s, nil, crypt.Link{})
	t.change(in)
	in.Blocks = max(in.Blocks, 1) - 1
	t.discard(in, extentOf(in.address(0, index)))
	return next, nil
}

// discard tells the store, at the commit, that extents are no longer needed. Call it after dropping a link.
func (t *tx) discard(in *inode, extents ...blockproto.Extent) {
	if t.v.replaying { // the store has already had this discard, before the blocks that were written next
		return
	}
	t.onCommit = append(t.onCommit, func() {
		t.v.cache.discards = append(t.v.cache.discards, extents...)
		t.v.endSeries(in.File)
	})
}

// resize sets a file's size. What lies past the end is always holes and zeros.
// Resizing to nothing reads no block, so a damaged file can be removed.
func (t *tx) resize(in *inode, size uint64) (err error) {
	switch {
	case size > fsproto.MaxFileSize:
		return volume.Limit(syscall.EFBIG, "a file can hold at most 8 TiB")
	case size > in.Size:
		err = t.raiseRoot(in, rootLevel(blocksIn(size)))
	case size > 0 && size < in.Size:
		err = t.cut(in, size)
	case size < in.Size:
		t.put(in.home, nil, crypt.Link{})
	}
	if blocksIn(size) < blocksIn(in.Size) {
		content, nodes := in.unused(blocksIn(size))
		t.discard(in, content)
		t.shrinkCounted(in, blocksIn(size), nodes)
	}
	t.change(in)
	in.Size, in.Blocks = size, min(in.Blocks, blocksIn(size)) // counting what was cut off would mean reading it
	return err
}

// hasLeaves reports whether the file's leaves can be read. During a replay, those of a regular file cannot: the store
// has only each leaf's last version, and a later record gives its link.
func (t *tx) hasLeaves(in *inode) bool { return !t.v.replaying || !in.isContent() }

// setLinks points leaves of a regular file at what the store holds for them.
func (t *tx) setLinks(op *operation) error {
	in, err := t.regularFile(op.at.Base)
	for leaf := op.size; leaf < op.end && err == nil; leaf++ {
		if leaf >= blocksIn(in.Size) || len(op.links) == 0 { // only if a replay has skipped records
			return syscall.EINVAL
		}
		var s slot
		if s, _, err = t.descend(in, leaf, true); err == nil {
			t.countFilled(in, s)
			t.put(s, nil, op.links[min(leaf-op.size, uint64(len(op.links)-1))])
		}
		err = t.tolerate(err)
	}
	return err
}

// take empties s, and returns its child so that the child can move. A child that is a node must be cached.
func (t *tx) take(s slot) (*block, crypt.Link) {
	child, link := s.cached(), *s.link()
	if isFolded(link) { // the fold stays behind, so it must be made again
		t.edit(child)
	}
	t.put(s, nil, crypt.Link{})
	return child, link
}

func (t *tx) raiseRoot(in *inode, to uint8) error {
	for level := in.rootLevel(); level < to; level++ {
		if in.home.isHole() {
			return nil
		}
		if level > 0 || t.hasLeaves(in) {
			if _, err := t.child(in.home, in, in.address(level, 0)); t.tolerate(err) != nil {
				return err
			}
		}
		root, link := t.take(in.home)
		t.put(slot{t.create(in.home, in, in.address(level+1, 0)), 0}, root, link)
	}
	return nil
}

// cut removes all past size, along the path to the new last leaf.
func (t *tx) cut(in *inode, size uint64) error {
	last := blocksIn(size) - 1
	if tail := size % blockSize; tail > 0 && t.hasLeaves(in) {
		leaf, err := t.leaf(in, last)
		if err != nil {
			return err
		}
		if leaf != nil {
			clear(t.edit(leaf)[tail:])
		}
	}
	root := in.home // the slot that leads to the new root
	for s, level := in.home, in.rootLevel(); level > 0; level-- {
		node, err := t.child(s, in, in.address(level, last))
		if t.tolerate(err) != nil {
			return err
		}
		if node == nil { // if it is damaged, its link stays, and goes on failing even as the root's
			break
		}
		s = towards(node, last)
		for after := (slot{node, s.index + 1}); after.index < fanOut; after.index++ {
			if !after.isHole() {
				t.put(after, nil, crypt.Link{})
			}
		}
		if level > rootLevel(last+1) {
			root = s
		}
	}
	if root != in.home {
		child, link := t.take(root)
		t.put(in.home, child, link)
	}
	return nil
}
