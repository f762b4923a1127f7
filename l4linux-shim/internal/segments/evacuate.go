package segments

import (
	"maps"
	"slices"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A treeUpdate is what a checkpoint does to one tree.
type treeUpdate struct {
	tree  index.Tree
	edits []index.Entry // the changes that the checkpoint makes apart from cleaning

	entries   []index.Entry // where moved blocks now lie
	pages     []index.Key   // the pages on the way to these must be stored anew
	moved     map[index.Key]bool
	isRetired bool
}

// find returns the entries in an extent as the edits leave them.
func (r *treeUpdate) find(extent blockproto.Extent) ([]index.Entry, error) {
	older, err := r.tree.Find(extent)
	return index.Merge(older, index.Within(r.edits, extent), nil), err
}

// unedited returns the parts of an entry that the checkpoint leaves as they are.
func (r *treeUpdate) unedited(entry index.Entry) []index.Entry {
	return without(entry, index.Within(r.edits, entry.Extent))
}

// An evacuation copies the live blocks and pages out of the victims, which are the segments that cleaning has chosen.
type evacuation struct {
	store         *Store
	live, retired *treeUpdate
	kept          blockproto.Snapshots
	buffer        []byte
	// retiredInVictim caches, for each chunk, the retired entries that lie in the current victim.
	retiredInVictim map[blockproto.Container][]index.Entry

	movedBase index.Key
}

// evacuate empties the victims. It leaves blocks in place that it cannot read intact, since a sync client or a disk may yet
// deliver them.
func (e *evacuation) evacuate(victims []*segment, goal cleaningGoal) error {
	s := e.store
	for _, victim := range victims {
		if s.needsIndexWalk[victim.id] {
			continue
		}
		found, err := e.byRecords(victim)
		if err != nil {
			return err
		}
		if found < victim.live {
			s.uncleanable[victim.id] = true
		}
	}
	if s.mustWalk() {
		if err := e.byIndexWalk(e.live, s.needsIndexWalk); err != nil {
			return err
		}
		return e.byIndexWalk(e.retired, s.needsIndexWalk)
	}
	if goal.further != nil {
		return goal.further(e)
	}
	return nil
}

func (s *Store) mustWalk() bool {
	return slices.Contains(slices.Collect(maps.Values(s.needsIndexWalk)), true)
}

func (e *evacuation) bufferFor(blocks int) []byte {
	e.buffer = slices.Grow(e.buffer[:0], blocks*slotSize)[:blocks*slotSize]
	return e.buffer
}

// byRecords finds a victim's live slots through the victim's records, and moves them. It returns how many it has dealt with.
func (e *evacuation) byRecords(victim *segment) (found int, err error) {
	records, err := e.store.allRecords(victim.name, victim.slots)
	if err != nil {
		return 0, nil //nolint:nilerr // a bad sector must not stop checkpoints, and storage that is away fails the next write
	}
	e.retiredInVictim = map[blockproto.Container][]index.Entry{}
	for _, r := range records {
		for _, c := range r.changes {
			var slots int
			switch at := (index.Location{Segment: victim.id, Slot: c.slot}); c.kind {
			case discarded:
			case indexPage:
				slots, err = e.page(c, at)
			default:
				slots, err = e.blocks(c, at)
			}
			if found += slots; err != nil {
				return 0, err
			}
		}
	}
	return found, nil
}

func (e *evacuation) page(c change, at index.Location) (int, error) {
	key := index.Key{Container: c.Container, Position: c.Start}
	for _, in := range []*treeUpdate{e.live, e.retired} {
		path, err := in.tree.PathTo(key)
		if err != nil {
			return 0, err
		}
		if slices.ContainsFunc(path, func(step index.Entry) bool { return slices.Contains(step.Copies[:], at) }) {
			in.pages = append(in.pages, key)
			return 1, nil
		}
	}
	return 0, nil
}

// A neededPart is part of a change, under its key in one of the trees.
type neededPart struct {
	index.Entry
	in     *treeUpdate
	offset int // in blocks, from the start of the change
}

func (e *evacuation) neededOf(c change, at index.Location) (parts []neededPart, err error) {
	note := func(in *treeUpdate, entry index.Entry, start blockproto.Position) {
		if slices.Contains(entry.Copies[:], index.Location{Segment: at.Segment, Slot: at.Slot + index.Slot(start-c.Start)}) {
			parts = append(parts, neededPart{entry, in, int(start - c.Start)})
		}
	}
	live, err := e.live.find(c.Extent)
	for _, entry := range live {
		note(e.live, entry, entry.Start)
	}
	if err != nil || len(e.kept) == 0 || c.Container >= blockproto.LiveContainers {
		return parts, err
	}
	for chunk := range chunksOf(index.Entry{Extent: c.Extent}) {
		versions, isKnown := e.retiredInVictim[chunkOf(chunk.Extent)]
		if !isKnown {
			if versions, err = e.retired.find(versionsSince(chunk.Extent, 0)); err != nil {
				return nil, err
			}
			versions = slices.Clone(slices.DeleteFunc(versions, func(v index.Entry) bool {
				return v.Copies[0].Segment != at.Segment && v.Copies[1].Segment != at.Segment
			}))
			e.retiredInVictim[chunkOf(chunk.Extent)] = versions
		}
		for _, version := range versions {
			if r := retiredFrom(version); overlaps(r.Extent, chunk.Extent) {
				r.Entry = r.Clip(chunk.Start, chunk.End)
				note(e.retired, r.stored(), r.Start)
			}
		}
	}
	return parts, nil
}

func (e *evacuation) blocks(c change, at index.Location) (found int, err error) {
	s := e.store
	needed, err := e.neededOf(c, at)
	if err != nil || len(needed) == 0 {
		return 0, err
	}
	if c.isShared {
		isMoved, err := e.moveEntry(needed[0].in, needed[0].Entry)
		return map[bool]int{true: 1}[isMoved], err
	}
	blocks := e.bufferFor(c.blocks())
	if isThere, _ := s.readSlots(blocks, s.names[at.Segment], at.Slot); !isThere || checksumOf(blocks) != c.checksum {
		return 0, nil
	}
	for _, part := range needed {
		if err := e.move(part.in, part.Entry, blocks[part.offset*slotSize:], false); err != nil {
			return 0, err
		}
		found += part.Blocks()
	}
	return found, nil
}

// moveEntry moves an entry's blocks, and reports whether it could read them.
func (e *evacuation) moveEntry(in *treeUpdate, entry index.Entry) (bool, error) {
	if in.moved[entry.Key()] { // it was moved because of its other copy
		return true, nil
	}
	blocks := e.bufferFor(entry.Blocks())
	if isFound, _ := e.store.readEntry(entry, blocks); !isFound {
		return false, nil
	}
	return true, e.move(in, entry, blocks, entry.HasTwoCopies())
}

func (e *evacuation) move(in *treeUpdate, entry index.Entry, blocks []byte, isShared bool) error {
	s := e.store
	kinds, described := [2]changeKind{relocated, secondCopy}, entry.Extent
	if in.isRetired {
		kinds, described = [2]changeKind{retained, retained}, retiredFrom(entry).Extent
	}
	if !isShared {
		placed, err := s.put(s.shorter(), change{kind: kinds[0], Extent: described}, blocks)
		for _, part := range placed {
			moved := entry.Clip(entry.Start+part.Start-described.Start, entry.Start+part.End-described.Start)
			moved.Copies = part.Copies
			in.entries = append(in.entries, moved)
		}
		return err
	}
	for i, kind := range kinds {
		placed, err := s.put(&s.streams[i], change{kind: kind, Extent: described, isShared: true}, blocks)
		if err != nil {
			return err
		}
		entry.Copies[i] = placed[0].Copies[0]
	}
	entry.Checksum = checksumOf(blocks[:slotSize])
	in.entries, in.moved[entry.Key()] = append(in.entries, entry), true
	return nil
}

// byIndexWalk moves all that a tree has in the victims. It reads the whole tree.
func (e *evacuation) byIndexWalk(in *treeUpdate, victims map[index.SegmentID]bool) error {
	isHit := func(entry index.Entry) bool {
		return victims[entry.Copies[0].Segment] || victims[entry.Copies[1].Segment]
	}
	for _, entry := range in.edits {
		if in.isRetired && isHit(entry) { // this checkpoint retires the entry, so the walk would miss it
			if _, err := e.moveEntry(in, entry); err != nil {
				return err
			}
		}
	}
	return in.tree.Walk(func(v index.Visit) error {
		if v.Err != nil {
			return v.Err
		}
		if isHit(v.Entry) {
			in.pages = append(in.pages, v.Entry.Key())
		}
		for _, entry := range v.Page.Entries {
			if v.Page.Level > 0 || !isHit(entry) {
				continue
			}
			for _, part := range in.unedited(entry) {
				if _, err := e.moveEntry(in, part); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// without returns the parts of entry that lie outside covered. That list must be sorted and disjoint, and is overwritten.
func without(entry index.Entry, covered []index.Entry) []index.Entry {
	for i, part := range covered {
		covered[i] = index.Entry{Extent: part.Extent}
	}
	return slices.DeleteFunc(index.Merge([]index.Entry{entry}, covered, nil), index.Entry.IsHole)
}

// maxSharedCopy bounds what [evacuation.copyShared] copies, in blocks. It holds the inodes and directories of about 200,000
// files.
const maxSharedCopy = 16 << 10

// copyShared gives this machine's line its own copy of the index, the inodes and the directories. It is for a machine that the
// others do not know yet. The line can then be merged even if another machine removes the files that the line was built on.
func (e *evacuation) copyShared() error {
	var shared []index.Entry
	var pages []index.Key
	err := e.live.tree.Walk(func(v index.Visit) error {
		pages = append(pages, v.Entry.Key())
		for i := 0; v.Err == nil && v.Page.Level == 0 && i < len(v.Page.Entries) && len(shared) <= maxSharedCopy; i++ {
			if v.Page.Entries[i].HasTwoCopies() {
				shared = append(shared, e.live.unedited(v.Page.Entries[i])...)
			}
		}
		return v.Err
	})
	if err != nil || len(shared)+len(pages) > min(maxSharedCopy, e.store.copyingBudget()) {
		return err
	}
	e.live.pages = append(e.live.pages, pages...)
	for i := 0; i < len(shared) && err == nil; i++ {
		_, err = e.moveEntry(e.live, shared[i])
	}
	return err
}
