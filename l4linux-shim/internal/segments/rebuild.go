package segments

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
)

// memoryPages holds the pages of an index that was rebuilt, until a checkpoint stores them.
type memoryPages struct {
	pages map[index.Slot][]byte
	last  index.Slot // no number is used twice, since pages are cached by their location
}

// An indexRebuild reconstructs the lost pages of the index from the records of the segments. Some blocks that were discarded
// come back, which costs only their space.
type indexRebuild struct {
	*Store
	lost []index.Visit
	next index.Tree
	kept *memoryPages
}

// rebuild reconstructs the lost pages in memory, and writes nothing. The caller must hold the lock writing.
func (s *Store) rebuild() error {
	kept := &memoryPages{maps.Collect(maps.All(s.inMemory.pages)), s.inMemory.last}
	live, err := s.withoutLostPages(s.root, kept)
	if err != nil {
		return err
	}
	retired, err := s.withoutLostPages(s.retiredRoot, kept)  // no record says when a block has died
	if err != nil || len(live.lost)+len(retired.lost) == 0 { // another reader has rebuilt the index already
		return err
	}
	if err = s.noteShortSegments(); err == nil && len(live.lost) > 0 {
		err = live.replay()
	}
	counted := usage{}
	if err := cmp.Or(err, counted.countTree(live.next), counted.countTree(retired.next)); err != nil {
		return err
	}
	for id, known := range s.segments {
		known.live = counted[id]
	}
	s.needsIndexWalk[inMemory] = true
	s.view.Lock()
	defer s.view.Unlock()
	s.root, s.retiredRoot, s.inMemory, s.frozen = live.next.Root, retired.next.Root, *kept, nil
	return nil
}

func (s *Store) withoutLostPages(root index.Entry, kept *memoryPages) (*indexRebuild, error) {
	r := &indexRebuild{Store: s, kept: kept}
	r.next = index.Tree{Root: root, Load: r.load}
	var touched []index.Key
	if err := s.tree(root).Walk(func(v index.Visit) error {
		if !errors.Is(v.Err, errPageLost) {
			return v.Err
		}
		r.lost, touched = append(r.lost, v), append(touched, v.Entry.Key())
		return nil
	}); err != nil {
		return nil, err
	}
	return r, r.update(nil, touched)
}

func (u usage) countTree(tree index.Tree) error {
	return tree.Walk(func(v index.Visit) error {
		u.count(v.Entry, 1)
		for i := 0; v.Err == nil && v.Page.Level == 0 && i < len(v.Page.Entries); i++ {
			u.count(v.Page.Entries[i], 1)
		}
		return v.Err
	})
}

func (s *Store) noteShortSegments() error {
	listed, err := list(s.storage)
	for _, known := range s.segments {
		isShort := known.deadSince == 0 && known.name.generation < s.generation() && listed.sizes[known.name] < known.slots
		s.lacksFiles = s.lacksFiles || err == nil && isShort
	}
	return err
}

// load treats a lost page as an empty page.
func (r *indexRebuild) load(at index.Entry) (*index.Page, error) {
	if at.Copies[0].Segment == inMemory {
		return index.Decode(r.kept.pages[at.Copies[0].Slot])
	}
	if slices.ContainsFunc(r.lost, func(v index.Visit) bool { return v.Entry == at }) {
		return &index.Page{}, nil
	}
	return r.loadPage(at)
}

func (r *indexRebuild) update(edits []index.Entry, touched []index.Key) (err error) {
	r.next.Root, err = r.next.Update(index.Update{
		Edits: edits, Touched: touched,
		Store: func(page *index.Page) ([2]index.Location, error) {
			r.kept.last++
			r.kept.pages[r.kept.last] = ipc.Marshal(page)
			return [2]index.Location{{Segment: inMemory, Slot: r.kept.last}}, nil
		},
		Release: func(e index.Entry) {
			if e.Copies[0].Segment == inMemory {
				delete(r.kept.pages, e.Copies[0].Slot)
			}
		},
	})
	return err
}

// replay repeats the edits of each checkpoint, as far as the segments that are not dead still record them.
func (r *indexRebuild) replay() error {
	generations := map[generation][]*segment{}
	for _, known := range r.segments {
		if g := known.name.generation; known.deadSince == 0 && g < r.generation() {
			generations[g] = append(generations[g], known)
		}
	}
	for _, g := range slices.Sorted(maps.Keys(generations)) {
		changes, err := changesIn(generations[g], func(in *segment) ([]*record, error) { return r.allRecords(in.name, in.slots) })
		if err != nil {
			return err
		}
		replayed := newOverlay()
		for _, c := range changes {
			if c.kind != indexPage && c.kind != retained {
				replayed.apply(c.in, c.change)
			}
		}
		var edits []index.Entry
		rest := replayed.edits()
		for _, v := range r.lost {
			var inside []index.Entry
			_, rest = index.Split(rest, v.From)
			inside, rest = index.Split(rest, v.To)
			edits = append(edits, inside...)
		}
		if err := r.update(edits, nil); err != nil {
			return err
		}
	}
	return nil
}
