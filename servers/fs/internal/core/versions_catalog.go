//go:build !minimal

package core

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// The catalog lists the snapshots. Its inode lies in the checkpoint, beside that of the inode file,
// so the anchor covers it and no snapshot or backup holds it. Only a checkpoint changes it.
const (
	catalogFile      = fsproto.FileNumber(blockproto.LiveContainers)
	snapshotSize     = 512
	snapshotsPerLeaf = blockSize / snapshotSize
)

// A snapshot is a place in the catalog. A free one has no number.
type snapshot struct {
	fsproto.Snapshot
	inodeTable [inodeSize]byte
}

func (s *snapshot) Wire(c *ipc.Codec) {
	s.Snapshot.Wire(c)
	c.Array(s.inodeTable[:])
}

type catalog struct {
	sync.Mutex // taken before flushing
	isLoaded   bool
	views      map[*Volume]blockproto.Snapshot

	// These are changed under the flushing lock too.
	places    []snapshot
	last      blockproto.Snapshot // a checkpoint that fails uses up its number, since the store may keep it
	stale     map[int]bool        // leaves
	isChanged bool                // since the last checkpoint
	taking    int                 // the place of the snapshot that the next checkpoint is to be, plus one
}

var errNoSnapshots = ipc.Explain(syscall.ENOTSUP, "the block server keeps no snapshots")

func (t *tx) catalogInode() *inode { return t.inodeAt(catalogFile, slot{t.v.cache.top, 1}) }

// withCatalog runs use under the catalog's lock.
func (v *Volume) withCatalog(use func(*catalog) error) error {
	c := &v.catalog
	c.Lock()
	defer c.Unlock()
	if err := v.loadCatalog(false); err != nil {
		return err
	}
	maps.DeleteFunc(c.views, func(view *Volume, _ blockproto.Snapshot) bool {
		return view.testCache(func(*cache) bool { return len(view.opened) == 0 })
	})
	return use(c)
}

// repairCatalog drops the damaged leaves of the catalog.
func (v *Volume) repairCatalog() error {
	v.catalog.Lock()
	defer v.catalog.Unlock()
	return v.loadCatalog(true)
}

func (v *Volume) loadCatalog(skipsDamage bool) error {
	c := &v.catalog
	if c.isLoaded {
		return nil
	}
	var places []snapshot
	stale, leaves := map[int]bool{}, make([]byte, fsproto.WindowSize)
	for n := 1; n > 0; {
		err := v.view(func(t *tx) (err error) {
			n, err = t.read(t.catalogInode(), uint64(len(places))*snapshotSize, leaves)
			return err
		})
		if errors.Is(err, ipc.ErrIntegrity) && skipsDamage {
			n += copy(leaves[n:], zeroPage[:])
			stale[len(places)/snapshotsPerLeaf+n/blockSize-1] = true
		} else if err != nil {
			return fmt.Errorf("the list of snapshots: %w", err)
		}
		for place := range slices.Chunk(leaves[:n], snapshotSize) {
			var s snapshot
			if length := min(int(le.Uint16(place)), snapshotSize-2); length > 0 && ipc.Unmarshal(place[2:][:length], &s) != nil {
				return fmt.Errorf("%w: the list of snapshots is malformed", ipc.ErrIntegrity)
			}
			places = append(places, s)
		}
	}
	v.flushing.Lock()
	defer v.flushing.Unlock()
	c.places, c.stale, c.isChanged, c.isLoaded, c.views = places, stale, len(stale) > 0, true, map[*Volume]blockproto.Snapshot{}
	return nil
}

func (c *catalog) find(name string) (int, error) {
	if i := slices.IndexFunc(c.places, func(s snapshot) bool { return s.Number != 0 && s.Name == name }); i >= 0 {
		return i, nil
	}
	return 0, ipc.Explain(syscall.ENOENT, fmt.Sprintf("there is no snapshot %q", name))
}

func (c *catalog) set(place int, s snapshot) {
	c.places[place], c.stale[place/snapshotsPerLeaf], c.isChanged = s, true, true
}

// Snapshots lists the snapshots in the order of their numbers.
func (v *Volume) Snapshots() (list fsproto.Snapshots, err error) {
	err = v.withCatalog(func(c *catalog) error {
		list = c.list()
		return nil
	})
	return list, err
}

func (c *catalog) list() (list fsproto.Snapshots) {
	for i := range c.places {
		if c.places[i].Number != 0 {
			list = append(list, c.places[i].Snapshot)
		}
	}
	slices.SortFunc(list, func(a, b fsproto.Snapshot) int { return cmp.Compare(a.Number, b.Number) })
	return list
}

// TakeSnapshot takes a snapshot, and returns once the snapshot is durable.
func (v *Volume) TakeSnapshot(name string) (taken fsproto.Snapshot, err error) {
	switch {
	case name == "" || volume.CheckPath(name) != nil:
		return taken, syscall.EINVAL
	case len(name) > fsproto.MaxSnapshotName:
		return taken, volume.Limit(syscall.ENAMETOOLONG, "a snapshot's name can have at most 200 bytes")
	case !v.store.KeepsSnapshots():
		return taken, errNoSnapshots
	}
	if err := v.Admit(); err != nil {
		return taken, err
	}
	err = v.withCatalog(func(c *catalog) error {
		if _, err := c.find(name); err == nil {
			return ipc.Explain(syscall.EEXIST, fmt.Sprintf("there is a snapshot %q already", name))
		}
		return v.withStore(func() error {
			place, err := c.add(snapshot{Snapshot: fsproto.Snapshot{Name: name}})
			if err != nil {
				return err
			}
			c.taking = place + 1
			if err = v.commitCheckpoint(); err != nil {
				c.set(place, snapshot{})
			}
			taken, c.taking = c.places[place].Snapshot, 0
			v.generation, v.sealed = v.generation+1, 0
			return err
		})
	})
	return taken, err
}

// add numbers a snapshot, and returns its place.
func (c *catalog) add(s snapshot) (int, error) {
	place := slices.IndexFunc(c.places, func(s snapshot) bool { return s.Number == 0 })
	if place < 0 && len(c.places) < blockproto.MaxSnapshots {
		place, c.places = len(c.places), append(c.places, make([]snapshot, snapshotsPerLeaf)...)
	}
	if place < 0 || c.last == blockproto.LastSnapshot {
		return 0, volume.Limit(syscall.ENOSPC, "a volume can have 10,000 snapshots at a time, and 8 million in its life")
	}
	c.last++
	s.Number = c.last
	c.set(place, s)
	return place, nil
}

// RemoveSnapshots removes snapshots with a checkpoint. If that checkpoint fails, the next one removes them, since the
// store may already have done so.
func (v *Volume) RemoveSnapshots(names []string) error {
	if err := v.admit(freeing, 0); err != nil || !v.store.KeepsSnapshots() {
		return cmp.Or(err, errNoSnapshots)
	}
	return v.withCatalog(func(c *catalog) (err error) {
		places := make([]int, len(names))
		for i, name := range names {
			if places[i], err = c.find(name); err != nil {
				return err
			}
			if slices.Contains(slices.Collect(maps.Values(c.views)), c.places[places[i]].Number) {
				return ipc.Explain(syscall.EBUSY, fmt.Sprintf("the snapshot %q is open", name))
			}
		}
		return v.withStore(func() error {
			for _, place := range places {
				c.set(place, snapshot{})
			}
			return v.commitCheckpoint()
		})
	})
}

// writeCatalog writes the catalog, after all other blocks of a checkpoint are flushed. If the list of snapshots has
// changed, it returns the new list.
func (v *Volume) writeCatalog() (kept *blockproto.Snapshots, err error) {
	c := &v.catalog
	if !c.isChanged {
		return nil, nil
	}
	if c.taking > 0 {
		s := &c.places[c.taking-1]
		s.State = v.history.latest()
		s.State.Sequence++
		_ = v.view(func(t *tx) error {
			s.inodeTable, s.Files, s.Taken = [inodeSize]byte(v.cache.top.data[:]), t.inodeTable().entries-1, fsproto.TimeOf(time.Now())
			return nil
		})
	}
	for len(c.stale) > 0 && err == nil {
		leaf := slices.Min(slices.Collect(maps.Keys(c.stale)))
		if err = v.view(func(t *tx) error { return t.writeCatalogLeaf(leaf) }); err == nil {
			delete(c.stale, leaf)
		}
	}
	kept = new(blockproto.Snapshots)
	for _, s := range c.list() {
		*kept = append(*kept, s.Number)
	}
	return kept, cmp.Or(err, v.flushEverything())
}

func (t *tx) writeCatalogLeaf(leaf int) error {
	in, page := t.catalogInode(), make([]byte, blockSize)
	for i, s := range t.v.catalog.places[leaf*snapshotsPerLeaf:][:snapshotsPerLeaf] {
		if place := page[i*snapshotSize:]; s.Number != 0 {
			le.PutUint16(place, uint16(copy(place[2:], ipc.Marshal(&s))))
		}
	}
	t.op.kind, in.Mode = opUnrecorded, kindXattrs
	if t.v.catalog.taking == 0 { // a full store admits only what frees something
		unused, _ := in.unused(blockproto.MaxSnapshots)
		t.discard(in, unused)
	}
	if t.v.mode == sealedproto.ModeRepair && uint64(leaf) < blocksIn(in.Size) {
		if _, err := t.excise(in, uint64(leaf)); err != nil {
			return err
		}
	}
	return t.write(in, uint64(leaf)*blockSize, page)
}
