package core

import (
	"fmt"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// A fetch is a block on its way from the store.
type fetch struct {
	*block
	from slot
	link crypt.Link
	err  error
}

// A version identifies one content of one block. A link alone does not, because many leaves have the same counter.
type version struct {
	crypt.Address
	link crypt.Link
}

// A storeFailure is a read that the store did not carry out.
type storeFailure struct{ error }

func (f storeFailure) Unwrap() error { return f.error }

// child returns the block that s leads to, or nil for a hole.
//
// A transaction must not need a stored block through a slot that it has itself
// filled, since that slot is empty again by the time the block arrives.
func (t *tx) child(s slot, in *inode, at crypt.Address) (*block, error) {
	if b := s.cached(); b != nil {
		b.referenced = true
		t.touched = append(t.touched, b)
		return b, nil
	}
	if s.isHole() {
		return nil, nil
	}
	// A failure counts only while its link is current. Otherwise the block was
	// rewritten during the fetch, and the store was right to answer as it did.
	link := *s.link()
	if err := t.failures[version{at, link}]; err != nil {
		return nil, err
	}
	if n := len(t.wanted); n == 0 || t.wanted[n-1].from != s { // leaves are wanted in order, so a node is wanted in one run
		t.wanted = append(t.wanted, fetch{block: &block{Address: at, content: in.isContent()}, from: s, link: link})
	}
	return nil, errMiss
}

// fetch reads and opens blocks, with no lock held.
func (v *Volume) fetch(wanted []fetch) {
	var extents blockproto.Extents
	stored := make([]*fetch, 0, len(wanted))
	began := stage.Begin()
	for i := range wanted {
		f := &wanted[i]
		f.data = newPage()
		f.data[0] = 0 // a fresh page faults here, and not while it is opened
		if !isUnstored(f.Address, f.link) {
			extents.Add(container(f.Address), position(f.Address))
			stored = append(stored, f)
		}
	}
	if began = stage.Buffer.End(began); len(stored) == 0 {
		return
	}
	err := v.read(extents, func(window ipc.Window) {
		defer stage.Open.End(stage.StoreRead.End(began))
		for i, f := range stored {
			f.err = v.open(f.block, window[i*blockSize:], f.link)
		}
	})
	for i := 0; err != nil && i < len(stored); i++ {
		stored[i].err = storeFailure{err}
	}
}

// open fills b's page.
func (v *Volume) open(b *block, stored []byte, link crypt.Link) error {
	if v.keys.Open(b.data, stored, b.Address, link) {
		return b.expand()
	}
	if err := v.requireScheme(b, link); err != nil {
		return err
	}
	return fmt.Errorf("%w: block %d of container %x was altered or is missing", ipc.ErrIntegrity, position(b.Address), container(b.Address))
}

// isCurrent reports whether f's slot still leads to the fetched block.
func (f *fetch) isCurrent() bool {
	return f.from.parent.data != nil && f.from.cached() == nil && *f.from.link() == f.link && f.isAtItsLevel()
}

// install adds the fetched blocks that are still wanted to the cache.
func (t *tx) install(fetched []fetch) {
	for _, f := range fetched {
		current := f.isCurrent()
		if current && isUnstored(f.Address, f.link) { // under the lock, since a fold can change while its link stays
			f.err = f.from.unfold(f.block)
		}
		switch f.err = t.v.classifyRead(version{f.Address, f.link}, f.err); {
		case f.err != nil:
			t.failures[version{f.Address, f.link}] = f.err
		case current:
			f.from.hold(f.block)
			t.v.cache.enqueue(f.block)
		}
	}
}
