package segments

import (
	"iter"
	"slices"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// An era lasts from one snapshot to the next, and has the number of the first. Snapshot k has the blocks that were born before
// era k, and had not died by then. An entry that leaves the index while a snapshot needs it is retired: it goes to a second
// tree. So a snapshot costs nothing to take, and cleaning moves a block once for all snapshots.
//
// The keys of the retired tree keep all versions of one chunk of a container together, in the order of their deaths.
//
// A snapshot that was imported from another line can have other blocks than the states before and after it. So if several
// versions fit a snapshot, the snapshot has the version that died first.

const (
	chunkBits = 8
	// Each era gets twice as many positions as a chunk has, so that no entry is joined with one of the next era.
	eraShift       = chunkBits + 1
	containerShift = 32 - chunkBits
)

// A retired entry has the key that it had in the index.
type retired struct {
	index.Entry
	died index.Era
}

// chunksOf yields the parts of an entry that each lie in one chunk.
func chunksOf(e index.Entry) iter.Seq[index.Entry] {
	return func(yield func(index.Entry) bool) {
		for at := e.Start; at < e.End; {
			part := e.Clip(at, (at>>chunkBits+1)<<chunkBits)
			if at = part.End; !yield(part) {
				return
			}
		}
	}
}

func chunkOf(extent blockproto.Extent) blockproto.Container {
	return extent.Container<<containerShift | blockproto.Container(extent.Start>>chunkBits)
}

// stored returns r under its key in the retired tree. The entry must lie in one chunk.
func (r retired) stored() index.Entry {
	start := blockproto.Position(r.died)<<eraShift | r.Start&(1<<chunkBits-1)
	r.Extent = blockproto.Extent{Container: chunkOf(r.Extent), Start: start, End: start + r.End - r.Start}
	return r.Entry
}

// retiredFrom undoes [retired.stored].
func retiredFrom(e index.Entry) retired {
	start := blockproto.Position(e.Container&(1<<containerShift-1))<<chunkBits | e.Start&(1<<chunkBits-1)
	died := index.Era(e.Start >> eraShift)
	e.Extent = blockproto.Extent{Container: e.Container >> containerShift, Start: start, End: start + e.End - e.Start}
	return retired{e, died}
}

// versionsSince returns the keys under which the retired tree has those versions of an extent's chunk that died in era or
// later.
func versionsSince(extent blockproto.Extent, era index.Era) blockproto.Extent {
	return blockproto.Extent{Container: chunkOf(extent), Start: blockproto.Position(era) << eraShift, End: blockproto.MaxPosition}
}

func overlaps(a, b blockproto.Extent) bool {
	return a.Container == b.Container && a.Start < b.End && b.Start < a.End
}

// retiredIn returns the parts of retired entries that lie in an extent and died in era or later. The versions of a block are in
// the order of their deaths.
func (s *Store) retiredIn(extent blockproto.Extent, era index.Era) (found []retired, err error) {
	if s.retiredRoot.IsHole() || extent.Container >= blockproto.LiveContainers {
		return nil, nil
	}
	for chunk := range chunksOf(index.Entry{Extent: extent}) {
		versions, err := s.tree(s.retiredRoot).Find(versionsSince(chunk.Extent, era))
		if err != nil {
			return nil, err
		}
		for _, e := range versions {
			if r := retiredFrom(e); overlaps(r.Extent, chunk.Extent) {
				found = append(found, retired{r.Clip(chunk.Start, chunk.End), r.died})
			}
		}
	}
	return found, nil
}

// locateAt returns where a snapshot's blocks lie, apart from those in the base.
func (s *Store) locateAt(extent blockproto.Extent, snapshot blockproto.Snapshot) ([]index.Entry, error) {
	isLater := func(e index.Entry) bool { return e.Born >= snapshot }
	versions, err := s.retiredIn(extent, snapshot)
	if err != nil {
		return nil, err
	}
	entries, err := s.tree(s.root).Find(extent)
	entries = slices.DeleteFunc(entries, isLater)
	for _, r := range slices.Backward(versions) {
		if !isLater(r.Entry) {
			entries = index.Merge(entries, []index.Entry{r.Entry}, nil)
		}
	}
	return entries, err
}

// retire appends to added the retired entries for those that leave the index. The list leaving must be sorted.
func (s *Store) retire(added, leaving []index.Entry, kept blockproto.Snapshots) ([]index.Entry, error) {
	for _, e := range leaving {
		if !e.HasSlots() || e.Container >= blockproto.LiveContainers || len(snapshotsNeeding(kept, retired{e, s.era})) == 0 {
			continue
		}
		for part := range chunksOf(e) {
			stored := retired{part, s.era}.stored()
			// A rebuilt index dates its entries too early, so some of them may be retired already.
			earlier, err := s.tree(s.retiredRoot).Find(stored.Extent)
			if err != nil {
				return nil, err
			}
			for _, rest := range without(stored, earlier) {
				added = index.Append(added, rest)
			}
		}
	}
	return added, nil
}

// snapshotsNeeding returns those of the snapshots that need r.
func snapshotsNeeding(snapshots blockproto.Snapshots, r retired) blockproto.Snapshots {
	first, _ := slices.BinarySearch(snapshots, r.Born+1)
	end, _ := slices.BinarySearch(snapshots, r.died+1)
	return snapshots[first:max(first, end)]
}

func (s *Store) eachRetired(visit func(stored index.Entry)) error {
	return s.eachIn(s.retiredRoot, visit)
}

func (s *Store) eachIn(root index.Entry, visit func(index.Entry)) error {
	return s.tree(root).Walk(func(v index.Visit) error {
		for i := 0; v.Err == nil && v.Page.Level == 0 && i < len(v.Page.Entries); i++ {
			visit(v.Page.Entries[i])
		}
		return v.Err
	})
}

// unneededRetired returns holes for the retired entries that none of the snapshots needs. It reads the whole tree.
func (s *Store) unneededRetired(kept blockproto.Snapshots, release func(index.Entry)) (holes []index.Entry, err error) {
	isInRun := false
	err = s.eachRetired(func(e index.Entry) {
		if len(snapshotsNeeding(kept, retiredFrom(e))) > 0 {
			isInRun = false
			return
		}
		if release(e); isInRun && holes[len(holes)-1].Container == e.Container {
			holes[len(holes)-1].End = e.End
		} else {
			holes, isInRun = append(holes, index.Entry{Extent: e.Extent}), true
		}
	})
	return holes, err
}
