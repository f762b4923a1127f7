package core

import (
	"errors"
	"slices"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// A tx is one operation on the cache, which happens whole or not at all.
//
// It runs under the volume's lock and never waits for the store. When it needs a
// block that is not cached it fails with errMiss; it is then rolled back, the
// block is fetched without the lock, and it runs again. So an operation may run
// several times, and must change nothing except through its tx.
type tx struct {
	v   *Volume
	now fsproto.Time

	// Of the current run.
	op           operation // for the journal
	unrepeatable bool      // it has worked around damage, which a replay might not meet
	inodes       map[fsproto.FileNumber]*inode
	spare        [8]inode // room for the first inodes, to make no garbage
	changed      []*inode
	touched      []*block
	edited       []*block
	moves        []move
	onCommit     []func()
	wanted       []fetch

	// Kept between runs.
	pinned   []*block
	failures map[version]error
}

// A move is a change of a slot's cached block.
type move struct {
	slot
	previous *block
}

var errMiss = errors.New("a block is not in the cache")

func newTx(v *Volume) *tx {
	return &tx{v: v, inodes: map[fsproto.FileNumber]*inode{}, failures: map[version]error{}}
}

// view runs an operation that changes no block.
func (v *Volume) view(run func(*tx) error) error {
	defer stage.Operation.End(stage.Begin())
	t := v.idleTxs.Take()
	defer v.idleTxs.Put(t)

	v.mu.Lock()
	defer v.mu.Unlock()
	for {
		if now := time.Now().Round(0); now.After(v.lastTime) || v.lastTime.Sub(now) > time.Second {
			v.lastTime = now
		} else { // a coarse clock must not give two files one time of creation
			v.lastTime = v.lastTime.Add(1)
		}
		t.now = fsproto.TimeOf(v.lastTime)
		began := stage.Begin()
		err := run(t)
		if err == nil {
			t.commit()
		} else {
			t.rollBack()
		}
		if began = stage.Walk.End(began); !errors.Is(err, errMiss) {
			t.pin(nil)
			t.reset()
			clear(t.failures)
			if !v.replaying { // nothing could be flushed, so there is no room to gain
				v.cache.evict(v.store.ExcessBlocks())
			}
			stage.Buffer.End(began)
			return err
		}
		t.pin(t.touched) // otherwise a small cache could evict the blocks as fast as they come
		wanted := slices.Clone(t.wanted)
		t.reset()
		v.mu.Unlock()
		v.fetch(wanted)
		v.mu.Lock()
		began = stage.Begin()
		t.install(wanted)
		stage.Buffer.End(began)
	}
}

// update runs an operation that may change blocks.
func (v *Volume) update(run func(*tx) error) error { return v.updateAs(ordinary, 0, run) }

func (v *Volume) updateAs(kind changeKind, bytes int, run func(*tx) error) error {
	if err := v.admit(kind, bytes); err != nil {
		return err
	}
	v.changes.RLock()
	defer v.changes.RUnlock()
	return v.view(run)
}

// pin keeps blocks in the cache, in place of those pinned before.
func (t *tx) pin(blocks []*block) {
	for _, b := range t.pinned {
		b.pins--
	}
	t.pinned = append(emptied(t.pinned), blocks...)
	for _, b := range blocks {
		b.pins++
	}
}

func emptied[T any](list []T) []T {
	clear(list)
	return list[:0]
}

func (t *tx) reset() {
	t.op, t.unrepeatable = operation{}, false
	clear(t.inodes)
	t.changed, t.touched, t.edited = emptied(t.changed), emptied(t.touched), emptied(t.edited)
	t.moves, t.onCommit, t.wanted = emptied(t.moves), emptied(t.onCommit), emptied(t.wanted)
}

// edit returns b's page for changing. Slices of its earlier page go stale.
func (t *tx) edit(b *block) *crypt.Page {
	if b.before == nil {
		b.before, b.data = b.data, newPage()
		*b.data = *b.before
		t.edited = append(t.edited, b)
	}
	return b.data
}

// put makes s lead to another child.
func (t *tx) put(s slot, child *block, link crypt.Link) {
	t.edit(s.parent)
	*s.link() = link
	t.move(s, child)
}

func (t *tx) move(s slot, child *block) {
	t.moves = append(t.moves, move{s, s.cached()})
	s.hold(child)
}

// create puts a block of zeros in s, whatever the store holds for it.
func (t *tx) create(s slot, in *inode, at crypt.Address) *block {
	b := &block{Address: at, data: &zeroPage, content: in.isContent()}
	t.edit(b)
	t.move(s, b)
	return b
}

func (t *tx) commit() {
	for _, in := range t.changed {
		in.encode(t.edit(in.home.parent)[in.home.index*inodeSize:])
	}
	cache := &t.v.cache
	for _, b := range t.edited {
		if b.before == &zeroPage {
			cache.enqueue(b)
		}
		b.recycle(b.before)
		b.before = nil
		cache.markDirty(b)
	}
	for _, m := range t.moves {
		if b := m.previous; b != nil && b.home.parent == nil && b.data != nil {
			cache.forget(b)
		}
	}
	for _, action := range t.onCommit {
		action()
	}
	if len(t.edited) > 0 && !t.v.replaying && t.op.kind != opUnrecorded {
		t.v.journal.add(&t.op, t.now, t.unrepeatable)
		t.v.noteChange()
		t.notifyObserver()
	}
}

func (t *tx) rollBack() {
	for _, m := range slices.Backward(t.moves) {
		m.hold(m.previous)
	}
	for _, b := range t.edited {
		b.recycle(b.data)
		b.data, b.before = b.before, nil
	}
}
