package content

import (
	"bytes"
	"maps"
	"slices"

	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

// putBlock stores a block without its trailing zeros. A block of zeros becomes a hole.
func (f file) putBlock(block []byte) (records.Ref, error) {
	if block = bytes.TrimRight(block, "\x00"); len(block) == 0 {
		return records.Ref{}, nil
	}
	return f.packs.Put(f.aead, block)
}

// editable returns all the children of a node.
func (f file) editable(ref records.Ref) (node, error) {
	stored, err := f.node(ref)
	return append(make(node, 0, fanOut), stored...)[:fanOut], err
}

// Write returns c with some blocks replaced.
func (t *Trees) Write(c records.Content, pages map[uint64]*Page) (_ records.Content, err error) {
	f, blocks := t.under(c.Key), slices.Sorted(maps.Keys(pages))
	if len(blocks) == 0 {
		return c, nil
	}
	refs := make(map[uint64]records.Ref, len(blocks))
	for i := 0; i < len(blocks) && err == nil; i++ { // all blocks come before any node, so that one request reads them
		refs[blocks[i]], err = f.putBlock(pages[blocks[i]][:])
	}
	for ; span(c.Height) <= blocks[len(blocks)-1] && err == nil; c.Height++ {
		c.Root, err = f.putNode(node{c.Root})
	}
	if err == nil {
		c.Root, err = f.link(c.Root, c.Height, blocks, refs)
	}
	return c, err
}

func (f file) link(ref records.Ref, level uint8, blocks []uint64, refs map[uint64]records.Ref) (records.Ref, error) {
	if level == 0 {
		return refs[blocks[0]], nil
	}
	n, err := f.editable(ref)
	for len(blocks) > 0 && err == nil {
		child := blocks[0] / span(level-1)
		below, _ := slices.BinarySearch(blocks, (child+1)*span(level-1))
		n[child%fanOut], err = f.link(n[child%fanOut], level-1, blocks[:below], refs)
		blocks = blocks[below:]
	}
	if err != nil {
		return ref, err
	}
	return f.putNode(n)
}

// Punch returns c with a hole from block first up to end.
func (t *Trees) Punch(c records.Content, first, end uint64) (_ records.Content, err error) {
	if c.Root, err = t.under(c.Key).punch(c.Root, c.Height, 0, first, end); c.Root.Length == 0 {
		c.Height = 0
	}
	return c, err
}

func (f file) punch(ref records.Ref, level uint8, start, first, end uint64) (records.Ref, error) {
	switch {
	case ref.Length == 0 || end <= start || start+span(level) <= first || end <= first:
		return ref, nil
	case first <= start && start+span(level) <= end:
		return records.Ref{}, nil
	}
	n, err := f.editable(ref)
	for i := uint64(0); i < fanOut && err == nil; i++ {
		n[i], err = f.punch(n[i], level-1, start+i*span(level-1), first, end)
	}
	if err != nil {
		return ref, err
	}
	return f.putNode(n)
}

// Rekey returns c encrypted again, under a new key.
func (t *Trees) Rekey(c records.Content, epoch records.Epoch) (records.Content, error) {
	c.Epoch = epoch
	return rekeyer{t.under(c.Key), t.under(cover.NewKey()), map[placed]records.Ref{}}.content(c)
}

// Verify reads all that [Trees.Rekey] would, and stores nothing.
func (t *Trees) Verify(c records.Content) error {
	_, err := rekeyer{from: t.under(c.Key), done: map[placed]records.Ref{}}.content(c)
	return err
}

func (r rekeyer) content(c records.Content) (_ records.Content, err error) {
	c.Key = r.to.key
	if c.Height > 0 {
		c.Root, err = r.node(placed{c.Root, c.Height})
		return c, err
	}
	n, err := r.blocks(node{c.Root})
	c.Root = n.child(0)
	return c, err
}

type placed struct {
	ref   records.Ref
	level uint8
}

type rekeyer struct {
	from, to file
	// A writer can make a few nodes stand for terabytes, by using each many times.
	done map[placed]records.Ref
}

func (r rekeyer) blocks(old node) (n node, err error) {
	err = r.from.packs.GetAll(r.from.aead, old, len(Page{}), func(block []byte) error {
		if r.to.Trees == nil { // when verifying, nothing is stored
			return nil
		}
		ref, err := r.to.putBlock(block)
		n = append(n, ref)
		return err
	})
	return n, err
}

func (r rekeyer) node(at placed) (records.Ref, error) {
	if ref, isDone := r.done[at]; isDone || at.ref.Length == 0 {
		return ref, nil
	}
	n, err := r.from.editable(at.ref)
	if err == nil && at.level == 1 {
		n, err = r.blocks(n)
	}
	for i := 0; i < fanOut && err == nil && at.level > 1; i++ {
		n[i], err = r.node(placed{n[i], at.level - 1})
	}
	if err == nil {
		r.done[at], err = r.to.putNode(n)
	}
	return r.done[at], err
}
