package segments

import (
	"maps"
	"slices"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
)

// An evacuation copies what is live out of some segments.
type evacuation struct {
	store *Store
	edits []index.Entry // that the checkpoint makes anyway

	entries []index.Entry // where the blocks now lie
	pages   []index.Key   // the pages on the way to these must be stored anew
	moved   map[index.Key]bool
	buffer  []byte

	movedBase index.Key
}

// evacuate leaves alone what it cannot read as it was written, since a sync client or a disk may yet deliver that.
func (s *Store) evacuate(victims []*segment, edits []index.Entry, goal cleaningGoal) (*evacuation, error) {
	e := &evacuation{store: s, edits: edits, moved: map[index.Key]bool{}, movedBase: s.baseState.moved}
	for _, victim := range victims {
		if s.needWalking[victim.id] {
			continue
		}
		found, err := e.byRecords(victim)
		if err != nil {
			return nil, err
		}
		if found < victim.live {
			s.stuck[victim.id] = true
		}
	}
	var err error
	if s.mustWalk() {
		err = e.byWalking(s.needWalking)
	} else if goal.further != nil {
		err = goal.further(e)
	}
	slices.SortFunc(e.entries, byKey)
	return e, err
}

func (s *Store) mustWalk() bool {
	return slices.Contains(slices.Collect(maps.Values(s.needWalking)), true)
}

func (e *evacuation) bufferFor(blocks int) []byte {
	e.buffer = slices.Grow(e.buffer[:0], blocks*slotSize)[:blocks*slotSize]
	return e.buffer
}

// byRecords returns how many live slots it has seen to.
func (e *evacuation) byRecords(victim *segment) (found int, err error) {
	records, err := e.store.allRecords(victim.name, victim.slots)
	if err != nil {
		return 0, nil //nolint:nilerr // a bad sector must not stop checkpoints, and storage that is away fails the next write
	}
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
	path, err := e.store.tree(e.store.root).PathTo(key)
	if !slices.ContainsFunc(path, func(step index.Entry) bool { return slices.Contains(step.Copies[:], at) }) {
		return 0, err
	}
	e.pages = append(e.pages, key)
	return 1, err
}

func (e *evacuation) blocks(c change, at index.Location) (found int, err error) {
	s := e.store
	older, err := s.tree(s.root).Find(c.Extent)
	live := slices.DeleteFunc(index.Merge(older, index.Within(e.edits, c.Extent), nil), func(part index.Entry) bool {
		return !slices.Contains(part.Copies[:], index.Location{Segment: at.Segment, Slot: at.Slot + index.Slot(part.Start-c.Start)})
	})
	if err != nil || len(live) == 0 {
		return 0, err
	}
	if c.isShared {
		isMoved, err := e.moveEntry(live[0])
		return map[bool]int{true: 1}[isMoved], err
	}
	blocks := e.bufferFor(c.blocks())
	if isThere, _ := s.readSlots(blocks, s.names[at.Segment], at.Slot); !isThere || checksumOf(blocks) != c.checksum {
		return 0, nil
	}
	for _, part := range live {
		if err := e.move(part, blocks[int(part.Start-c.Start)*slotSize:], false); err != nil {
			return 0, err
		}
		found += part.Blocks()
	}
	return found, nil
}

// moveEntry reports whether it could read the blocks.
func (e *evacuation) moveEntry(entry index.Entry) (bool, error) {
	if e.moved[entry.Key()] { // for the sake of its other copy
		return true, nil
	}
	blocks := e.bufferFor(entry.Blocks())
	if isFound, _ := e.store.readEntry(entry, blocks); !isFound {
		return false, nil
	}
	return true, e.move(entry, blocks, entry.HasTwoCopies())
}

func (e *evacuation) move(entry index.Entry, blocks []byte, isShared bool) error {
	s := e.store
	if !isShared {
		placed, err := s.put(s.shorter(), change{kind: relocated, Extent: entry.Extent}, blocks)
		e.entries = append(e.entries, placed...)
		return err
	}
	for i, kind := range []changeKind{relocated, secondCopy} {
		placed, err := s.put(&s.streams[i], change{kind: kind, Extent: entry.Extent, isShared: true}, blocks)
		if err != nil {
			return err
		}
		entry.Copies[i] = placed[0].Copies[0]
	}
	entry.Checksum = checksumOf(blocks[:slotSize])
	e.entries, e.moved[entry.Key()] = append(e.entries, entry), true
	return nil
}

// byWalking reads the whole index.
func (e *evacuation) byWalking(victims map[index.SegmentID]bool) error {
	isHit := func(entry index.Entry) bool {
		return victims[entry.Copies[0].Segment] || victims[entry.Copies[1].Segment]
	}
	return e.store.tree(e.store.root).Walk(func(v index.Visit) error {
		if v.Err != nil {
			return v.Err
		}
		if isHit(v.Entry) {
			e.pages = append(e.pages, v.Entry.Key())
		}
		for _, entry := range v.Page.Entries {
			if v.Page.Level > 0 || !isHit(entry) {
				continue
			}
			for _, part := range e.unedited(entry) {
				if _, err := e.moveEntry(part); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// unedited returns the parts of an entry that the checkpoint leaves as they are.
func (e *evacuation) unedited(entry index.Entry) []index.Entry {
	return without(entry, index.Within(e.edits, entry.Extent))
}

// without changes the list, which is sorted and disjoint.
func without(entry index.Entry, covered []index.Entry) []index.Entry {
	for i, part := range covered {
		covered[i] = index.Entry{Extent: part.Extent}
	}
	return slices.DeleteFunc(index.Merge([]index.Entry{entry}, covered, nil), index.Entry.IsHole)
}
