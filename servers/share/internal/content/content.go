// Package content keeps the blocks of a shared file under a tree of SHA-256 hashes. A change copies the nodes above it,
// and leaves the older tree whole. It is not safe for concurrent use.
//
// The share server trusts it for the integrity of files. Other writers have made the nodes, so they are hostile even if
// their hashes match. Of this module, it may import only ipc, fsproto and the share's packages cover, packs and
// records.
package content

import (
	"crypto/cipher"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/internal/packs"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

const (
	fanOutBits = 6
	fanOut     = 1 << fanOutBits
	maxNode    = 64 * fanOut // bytes
	maxCached  = 4096        // nodes
)

// A Page is the content of one block.
type Page [fsproto.BlockSize]byte

// span returns the number of blocks below a blob of the given level.
func span(level uint8) uint64 { return 1 << (fanOutBits * level) }

// A node is its children, but for the holes at the end.
type node []records.Ref

func (n *node) Wire(c *ipc.Codec) { ipc.List(c, n, (*records.Ref).Wire) }

func (n node) child(index uint64) records.Ref {
	if index < uint64(len(n)) {
		return n[index]
	}
	return records.Ref{}
}

// The key is part of a node's name, or one writer could borrow what another file has left in the cache.
type nodeName struct {
	ref records.Ref
	key cover.Key
}

// Trees reads and makes the trees of files.
type Trees struct {
	packs *packs.Store
	nodes map[nodeName]node
}

// New returns the trees in a store.
func New(store *packs.Store) *Trees { return &Trees{store, map[nodeName]node{}} }

// A file is the trees under one key.
type file struct {
	*Trees
	key  cover.Key
	aead cipher.AEAD
}

func (t *Trees) under(key cover.Key) file { return file{t, key, key.Cipher()} }

func (f file) remember(ref records.Ref, n node) {
	if len(f.nodes) == maxCached {
		clear(f.nodes)
	}
	f.nodes[nodeName{ref, f.key}] = n
}

// node returns a cached node, which must not be changed.
func (f file) node(ref records.Ref) (n node, err error) {
	if n, isCached := f.nodes[nodeName{ref, f.key}]; isCached || ref.Length == 0 {
		return n, nil
	}
	err = f.packs.Get(f.aead, ref, maxNode, func(plain []byte) error {
		if ipc.Unmarshal(plain, &n) != nil || len(n) > fanOut {
			return records.ErrMalformed
		}
		f.remember(ref, n)
		return nil
	})
	return n, err
}

func (f file) putNode(n node) (records.Ref, error) {
	for len(n) > 0 && n[len(n)-1].Length == 0 {
		n = n[:len(n)-1]
	}
	if len(n) == 0 {
		return records.Ref{}, nil
	}
	ref, err := f.packs.Put(f.aead, ipc.Marshal(&n))
	if err == nil {
		f.remember(ref, slices.Clip(n))
	}
	return ref, err
}

// find returns a block, or a hole that holds it and has the given level.
func (f file) find(c *records.Content, block uint64) (ref records.Ref, level uint8, err error) {
	if block >= span(c.Height) {
		return ref, records.MaxHeight, nil
	}
	for ref, level = c.Root, c.Height; level > 0 && ref.Length > 0; level-- {
		n, err := f.node(ref)
		if err != nil {
			return ref, level, err
		}
		ref = n.child(block / span(level-1) % fanOut)
	}
	return ref, level, nil
}

// Read passes blocks to use, in order, up to the first that fails. The zeros at their ends are left out.
func (t *Trees) Read(c *records.Content, first, end uint64, use func(block []byte)) error {
	f, refs := t.under(c.Key), make([]records.Ref, 0, end-first)
	var unreachable error
	for block := first; block < end; block++ {
		ref, _, err := f.find(c, block)
		if unreachable = err; err != nil {
			break
		}
		refs = append(refs, ref)
	}
	if err := t.packs.GetAll(f.aead, refs, len(Page{}), func(block []byte) error {
		use(block)
		return nil
	}); err != nil {
		return err
	}
	return unreachable
}

// Extent reports whether a block is a hole, and the end of some blocks that are like it.
func (t *Trees) Extent(c *records.Content, block uint64) (isHole bool, end uint64, err error) {
	f := t.under(c.Key)
	for end = block; end < block+16*fanOut; {
		ref, level, err := f.find(c, end)
		if end == block {
			isHole = ref.Length == 0
		}
		if err != nil && end == block {
			return false, end, err
		}
		if isAlike := err == nil && isHole == (ref.Length == 0); !isAlike { // the next call reports any damage
			break
		}
		end = (end/span(level) + 1) * span(level)
	}
	return isHole, end, nil
}

// Walk calls visit for each blob of a file, and descends into the nodes for which visit returns true.
func (t *Trees) Walk(c *records.Content, visit func(ref records.Ref, level uint8) bool) error {
	f := t.under(c.Key)
	var walk func(records.Ref, uint8) error
	walk = func(ref records.Ref, level uint8) error {
		if ref.Length == 0 || !visit(ref, level) || level == 0 {
			return nil
		}
		n, err := f.node(ref)
		for i := 0; i < len(n) && err == nil; i++ {
			err = walk(n[i], level-1)
		}
		return err
	}
	return walk(c.Root, c.Height)
}
