package index

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A pageStore frees what the tree releases, so that using it again fails.
type pageStore struct {
	t      *testing.T
	pages  map[Location][]byte
	stored Slot
	loads  int
	blocks int // that entries lead to
}

func (s *pageStore) load(e Entry) (*Page, error) {
	s.loads++
	return Decode(s.pages[e.Copies[0]])
}

func (s *pageStore) update(tree *Tree, edits []Entry, touched ...Key) {
	for _, e := range edits {
		if !e.IsHole() {
			s.blocks += e.Blocks()
		}
	}
	var err error
	tree.Root, err = tree.Update(Update{
		Edits: edits, Touched: touched,
		Store: func(page *Page) ([2]Location, error) {
			s.stored++
			at := Location{1, s.stored}
			if s.pages[at] = ipc.Marshal(page); len(s.pages[at]) > PageSize {
				s.t.Fatalf("a page of %d bytes", len(s.pages[at]))
			}
			return [2]Location{at, {2, s.stored}}, nil
		},
		Release: func(e Entry) {
			if s.blocks -= e.Blocks(); e.Blocks() == 0 {
				delete(s.pages, e.Copies[0])
			}
		},
	})
	if err != nil {
		s.t.Fatal(err)
	}
}

func newTree(t *testing.T) (*Tree, *pageStore) {
	s := &pageStore{t: t, pages: map[Location][]byte{}}
	return &Tree{Load: s.load}, s
}

func blocksOf(entries []Entry) map[Key]Location {
	blocks := map[Key]Location{}
	for _, e := range entries {
		for at := e.Start; at < e.End; at++ {
			blocks[Key{e.Container, at}] = e.Clip(at, at+1).Copies[0]
		}
	}
	return blocks
}

func TestATreeAgreesWithAMapAndAccountsForAllThatItHolds(t *testing.T) {
	const containers, positions = 6, 3000
	for seed := range uint64(2) {
		random, want := rand.New(rand.NewPCG(seed, 0)), map[Key]Location{}
		tree, s := newTree(t)
		for round := range 24 {
			var edits []Entry
			for range 1 + random.IntN([]int{3, 100, 1200}[round%3]) {
				e := Entry{Extent: blockproto.Extent{Container: blockproto.Container(random.IntN(containers)) << (seed % 2 * 32), Start: blockproto.Position(random.IntN(positions))}}
				switch e.End = e.Start + 1; {
				case random.IntN(300) == 0 || round > 18:
					e.End = blockproto.MaxPosition
				case random.IntN(4) == 0:
					e.Copies, e.Checksum = [2]Location{{3, Slot(random.IntN(4096))}, {4, 1}}, random.Uint32()
				default:
					e.End, e.Copies[0] = e.End+blockproto.Position(random.IntN(4)), Location{SegmentID(1 + random.Uint32N(1<<20)), Slot(random.IntN(4096))}
				}
				edits = Merge(edits, []Entry{e}, nil)
				if !e.IsHole() {
					maps.Copy(want, blocksOf([]Entry{e}))
					continue
				}
				maps.DeleteFunc(want, func(k Key, _ Location) bool { return k.Container == e.Container && k.Position >= e.Start })
			}
			s.update(tree, edits, Key{Position: blockproto.Position(random.IntN(positions))})
			var found []Entry
			for container := range blockproto.Container(containers) {
				for _, part := range [][2]blockproto.Position{{0, 1234}, {1234, blockproto.MaxPosition}} {
					more, err := tree.Find(blockproto.Extent{Container: container << (seed % 2 * 32), Start: part[0], End: part[1]})
					if found = append(found, more...); err != nil {
						t.Fatal(err)
					}
				}
			}
			pages := 0
			if err := tree.Walk(func(v Visit) error { pages++; return v.Err }); err != nil || !maps.Equal(blocksOf(found), want) || s.blocks != len(want) || pages != len(s.pages) {
				t.Fatalf("seed %d, round %d: %v; %d blocks for %d, %d pages for %d", seed, round, err, s.blocks, len(want), len(s.pages), pages)
			}
		}
	}
}

func TestALargeTreeIsShallowAndShrinksAgain(t *testing.T) {
	const files = 400_000
	tree, s := newTree(t)
	all := make([]Entry, files)
	for i := range all {
		all[i] = Entry{Extent: blockproto.Extent{Container: blockproto.Container(i), End: 1}, Copies: [2]Location{{SegmentID(1 + i/4000), Slot(i % 4000)}}}
	}
	s.update(tree, all)
	if len(s.pages)*PageSize > 10*files {
		t.Errorf("%d pages", len(s.pages))
	}
	before := s.stored
	s.loads = 0
	if s.update(tree, all[777:778]); s.loads > 4 || s.stored-before > 4 {
		t.Errorf("one edit has loaded %d pages, and stored %d", s.loads, s.stored-before)
	}
	if path, err := tree.PathTo(all[777].Key()); err != nil || len(path) != 3 || path[2].Copies[0].Slot <= before {
		t.Errorf("the path %v, %v", path, err)
	}
	var holes []Entry
	for _, e := range all {
		if e.Container%1000 != 0 {
			holes = append(holes, Entry{Extent: e.Extent})
		}
	}
	if s.update(tree, holes); len(s.pages) > 5 {
		t.Errorf("%d pages are left for %d entries", len(s.pages), s.blocks)
	}
}

func TestAPageGetsNoRoomForMoreEntriesThanFit(t *testing.T) {
	var page Page
	if err := ipc.Unmarshal([]byte{0, 0xff, 0xff, 3}, &page); len(page.Entries) > 0 {
		t.Errorf("four bytes got room for %d entries: %v", len(page.Entries), err)
	}
	if _, err := Decode([]byte{0, 0xff, 0xff, 3}); !errors.Is(err, ErrMalformed) {
		t.Errorf("decoding gave %v", err)
	}
}

func FuzzPage(f *testing.F) {
	f.Add(ipc.Marshal(&Page{Entries: []Entry{{Extent: blockproto.Extent{Container: 3, Start: 1, End: 2}, Copies: [2]Location{{1, 1}, {2, 2}}, Checksum: 5}}}))
	f.Add(ipc.Marshal(&Page{Level: 1, Entries: []Entry{{Copies: [2]Location{{1, 1}, {2, 2}}}, {Extent: blockproto.Extent{Container: 1}, Copies: [2]Location{{1, 2}}}}}))
	f.Fuzz(func(t *testing.T, encoded []byte) {
		page, err := Decode(encoded)
		if err != nil {
			return
		}
		if again := ipc.Marshal(page); !slices.Equal(again, encoded) {
			t.Fatalf("%x encodes as %x", encoded, again)
		}
		tree := Tree{Load: func(Entry) (*Page, error) { return page, nil }, Root: Entry{Copies: [2]Location{{1, 0}}}}
		found, err := tree.Find(blockproto.Extent{Container: page.Entries[0].Container, End: blockproto.MaxPosition})
		if (err == nil) != (page.Level == 0) || err == nil && found[0] != page.Entries[0] {
			t.Fatalf("found %v, %v", found, err)
		}
	})
}
