//go:build !minimal

package core

import (
	"slices"
	"sync"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/fs/internal/store"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// viewCacheSize is the most that each view adds to the volume's own cache.
const viewCacheSize = 8 << 20

// versions is a volume's part in snapshots, views and merges.
type versions struct {
	catalog catalog

	reading  sync.RWMutex // guards source
	source   blockproto.Source
	position store.Position    // of a view, and of a volume that waits for a draft
	taken    sealedproto.State // of a snapshot

	// Of a draft.
	predecessor *Volume
	merge       blockproto.Merge // for its next checkpoint
	hasFailed   bool
}

// A view is another state of the volume, which can only be read. It shares the volume's store and keys.
type view struct{ *Volume }

// ObserveHealth leaves the store's one observer to the volume.
func (view) ObserveHealth(func()) {}

// OpenSnapshot returns a view whose top directory is open. The view is over once no file is.
func (v *Volume) OpenSnapshot(name string) (opened volume.Volume, err error) {
	err = v.withCatalog(func(c *catalog) error {
		place, err := c.find(name)
		if err != nil {
			return err
		}
		if len(c.views) == fsproto.MaxOpenSnapshots {
			return volume.Limit(syscall.EMFILE, "at most 32 snapshots can be open at a time")
		}
		past := newVolume(v.store, v.keys, sealedproto.ModeRead, min(uint64(v.cache.configured)*blockCost, viewCacheSize))
		copy(past.cache.top.data[:], c.places[place].inodeTable[:])
		past.Retain(volume.RootDirectory)
		past.taken = c.places[place].State
		past.source.Snapshot, c.views[past], opened = c.places[place].Number, c.places[place].Number, view{past}
		return nil
	})
	return opened, err
}

func (v *Volume) setSource(source blockproto.Source) {
	v.reading.Lock()
	defer v.reading.Unlock()
	v.source = source
}

// read is [store.Store.ReadAt] from the volume's source.
func (v *Volume) read(extents blockproto.Extents, use func(ipc.Window)) error {
	v.reading.RLock()
	defer v.reading.RUnlock()
	return v.store.ReadAt(v.source, extents, use)
}

func (v *Volume) readTransaction(index blockproto.Count) ([]byte, error) {
	return v.store.TransactionAt(blockproto.TransactionAt{Line: v.source.Line, Index: index})
}

func (v *Volume) isOtherLine() bool { return v.source.Line != blockproto.Label{} }

func (b *block) isDirtyBelow() bool {
	return b != nil && (b.dirty || slices.ContainsFunc(b.children, (*block).isDirtyBelow))
}

func (s slot) fingerprint() fsproto.Fingerprint {
	if s.cached().isDirtyBelow() || *s.link() == crypt.Folded {
		return fsproto.Unsettled()
	}
	return fsproto.Fingerprint(*s.link())
}

// Describe is [fsproto.OpDescribe].
func (v *Volume) Describe(first fsproto.FileNumber) (found fsproto.Descriptions, err error) {
	err = v.view(func(t *tx) error {
		found = nil
		for file := first; uint64(file) < t.inodeTable().Size/inodeSize && file/inodesPerBlock == first/inodesPerBlock; file++ {
			in, err := t.inode(file)
			if err != nil {
				return err
			}
			found = append(found, fsproto.Description{Attr: in.Attr, Root: in.home.fingerprint(), Xattrs: in.xattrs, Parent: in.parent, Position: uint64(in.freed)})
		}
		return nil
	})
	return found, err
}

// Fingerprints is [fsproto.OpFingerprints].
func (v *Volume) Fingerprints(of fsproto.Blocks) (found fsproto.Fingerprints, err error) {
	err = v.view(func(t *tx) error {
		in, err := t.inode(of.File)
		switch found = nil; {
		case err != nil || of.Level >= in.rootLevel() && of.First > 0:
			return err
		case of.Level > in.rootLevel():
			found = append(found, fsproto.Unsettled())
		case of.Level == in.rootLevel():
			found = append(found, in.home.fingerprint())
		}
		if len(found) > 0 || of.First > blocksIn(in.Size)/span(of.Level) {
			return nil
		}
		leaf := of.First * span(of.Level)
		var node *block
		for s, level := in.home, in.rootLevel(); level > of.Level && leaf < blocksIn(in.Size); s, level = towards(node, leaf), level-1 {
			if node, err = t.child(s, in, in.address(level, leaf)); node == nil {
				return err
			}
		}
		for i := 0; node != nil && i < fanOut; i++ {
			found = append(found, slot{node, i}.fingerprint())
		}
		return nil
	})
	return found, err
}
