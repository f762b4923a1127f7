package segments

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

// on returns a client for a copy of the store.
func (c *client) on(in *folder) *client {
	other := newClient(in, c.random.Uint64())
	other.config.Now, other.committed, other.session.Sequence = c.config.Now, c.committed.clone(), c.session.Sequence
	return other
}

// forget takes blocks that are lost out of what a client expects.
func (c *client) forget(lost func(index.Key) bool) {
	for key := range c.committed.blocks {
		if lost(key) {
			delete(c.committed.blocks, key)
		}
	}
}

// onlyIn reports whether a block has its one copy in one of some files.
func (c *client) onlyIn(files ...string) func(index.Key) bool {
	return func(key index.Key) bool {
		e := must(c.locate(blockproto.Extent{Container: key.Container, Start: key.Position, End: key.Position + 1}))[0]
		return !slices.ContainsFunc(e.Copies[:], func(at index.Location) bool {
			return at.Segment != 0 && !slices.Contains(files, c.names[at.Segment].String())
		})
	}
}

// scatter gives the index several pages.
func (c *client) scatter(t *testing.T) {
	for container := range blockproto.Container(1500) {
		expect.NoError(t, c.writeRun(100+container, 0, 1, blockproto.New))
	}
}

func TestLosingAnyOneFileHurtsOnlyItsOwnBlocksAndIsHealed(t *testing.T) {
	t.Parallel()
	files := newFolder()
	c := created(t, files, 1)
	c.run(t, 60)
	for _, lost := range files.names() {
		left := files.clone()
		expect.NoError(t, left.Remove([]string{lost}))
		next := c.on(left)
		next.forget(func(key index.Key) bool { return key.Container > 0 && c.onlyIn(lost)(key) })
		if err := cmp.Or(next.open(request{}), next.takeCheckpoint(), checkUsage(next.Store)); err != nil || next.Others.hasCommits() {
			t.Fatalf("without %s: %v, %+v", lost, err, next.Others)
		}
		// What many files depend on has two copies again, so that any further file may go.
		for _, further := range left.names() {
			less := left.clone()
			expect.NoError(t, less.Remove([]string{further}))
			last := next.on(less)
			last.forget(func(key index.Key) bool { return key.Container > 0 })
			if err := last.open(request{}); err != nil {
				t.Fatalf("without %s, and later without %s: %v", lost, further, err)
			}
		}
	}
}

func TestADamagedSlotHurtsAtMostItsOwnBlock(t *testing.T) {
	t.Parallel()
	files := newFolder()
	c := created(t, files, 2)
	c.run(t, 25)
	for _, name := range files.names() {
		for offset := c.random.IntN(slotSize); offset < len(files.files[name]); offset += slotSize {
			damaged := files.clone()
			damaged.flip(name, offset)
			s := must(open(Config{Storage: damaged, Machine: 1}, request{Key: testKey, Wanted: c.committed.label}))
			wrong, err := wrongBlocks(s, c.committed.blocks, false)
			if err != nil || s.Last != c.committed.label || len(wrong) > 1 || len(wrong) == 1 && wrong[0].Container == 0 {
				t.Fatalf("with byte %d of %s: commit %d, wrong blocks %v, %v", offset, name, s.Last.Sequence, wrong, err)
			}
		}
	}
}

func TestAnIndexIsRebuiltFromTheSegments(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3) {
		files := newFolder()
		c := created(t, files, seed)
		c.scatter(t)
		c.run(t, 30)
		var pages []index.Entry
		expect.NoError(t, c.tree(c.root).Walk(func(v index.Visit) error {
			pages = append(pages, v.Entry)
			return v.Err
		}))
		if len(pages) < 4 {
			t.Fatalf("the index has only %d pages", len(pages))
		}
		for _, lost := range [][]index.Entry{pages[:1], pages[1:2], pages[len(pages)-2:]} {
			damaged := files.clone()
			for _, page := range lost {
				for _, at := range page.Copies {
					damaged.flip(c.names[at.Segment].String(), int(at.Slot)*slotSize)
				}
			}
			next := c.on(damaged)
			if expect.NoError(t, next.open(request{})); damaged.written > 0 {
				t.Error("reading has written to the store")
			}
			expect.NoError(t, cmp.Or(next.commit(next.randomBatch()), next.takeCheckpoint(), checkUsage(next.Store), next.Compact(), next.open(request{}), checkUsage(next.Store)))
			if next.inMemory.pages != nil {
				t.Error("the index had to be rebuilt again")
			}
		}
	}
}

func TestCleaningKeepsASegmentThatDoesNotReadAsItWasWritten(t *testing.T) {
	t.Parallel()
	files := newFolder()
	c := created(t, files, 3)
	expect.NoError(t, cmp.Or(c.writeRun(2, 0, 40, blockproto.New), c.takeCheckpoint()))
	at := must(c.locate(blockproto.Extent{Container: 2, End: 1}))[0].Copies[0]
	name := c.names[at.Segment].String()
	files.flip(name, int(at.Slot)*slotSize) // for a while, as a sync client or a bad cable might
	expect.NoError(t, c.write(blockproto.Batch{Discards: blockproto.Extents{{Container: 2, Start: 2, End: blockproto.MaxPosition}}}))
	for range 5 {
		expect.NoError(t, cmp.Or(c.writeRun(3, 0, 30, 0), c.takeCheckpoint()))
	}
	if !c.uncleanable[at.Segment] {
		t.Error("cleaning has not tried the segment")
	}
	files.flip(name, int(at.Slot)*slotSize)
	expect.NoError(t, compareBlocks(c.Store, c.committed.blocks))
}

func TestNoCommitIsAcknowledgedIntoAnotherCopyOfTheStore(t *testing.T) {
	t.Parallel()
	files := newFolder()
	c := created(t, files, 4)
	older := files.clone()
	c.run(t, 3)
	files.files = older.clone().files
	if err := c.commit(c.randomBatch()); !errors.Is(err, errParentGone) || len(files.files) != len(older.files) {
		t.Errorf("got %v, and %d files for %d", err, len(files.files), len(older.files))
	}
}

func TestAStoreWhoseStateCannotBeFoundLosesNoFile(t *testing.T) {
	t.Parallel()
	files := newFolder()
	created(t, files, 5).run(t, 10)
	before := files.names()
	s := must(open(Config{Storage: files, Machine: 1}, request{Key: &blockproto.LayoutKey{2}, Writable: true}))
	defer s.Close()
	expect.NoError(t, cmp.Or(s.checkpointAs(Label{Sequence: 1}, []byte("new")), s.Compact()))
	if s.Last != (Label{}) || slices.ContainsFunc(before, func(name string) bool { return files.files[name] == nil }) {
		t.Errorf("another key has opened commit %d, or removed a file", s.Last.Sequence)
	}
}

func TestANewerFormatIsRefusedByName(t *testing.T) {
	t.Parallel()
	files, file := newFolder(), name{serial: 1}
	files.files[file.String()] = newCiphers(testKey).sealRecord(nil, []byte{formatVersion + 1}, file, 0, 0)
	files.files[keysName{}.String()] = append([]byte(keysMagic), formatVersion+1, ^uint8(formatVersion+1), 0, 0, 0, 0, 0)
	_, openErr := open(Config{Storage: files}, request{Key: testKey})
	if _, keysErr := findKeys(configOf(files)); !errors.Is(openErr, ipc.ErrFormat) || !errors.Is(keysErr, ipc.ErrFormat) {
		t.Error(openErr, keysErr)
	}
}

// The fuzzer has the layout key, as a subverted block server does. Whatever it leaves, a store must neither panic nor hang.
func FuzzRecord(f *testing.F) {
	files := newFolder()
	c := created(f, files, 6)
	expect.NoError(f, cmp.Or(c.write(c.randomBatch()), c.takeCheckpoint(), c.commit(c.randomBatch())))
	names := files.names()
	for i, text := range names {
		file, _ := parseName(text)
		for _, r := range must(c.allRecords(file, index.Slot(len(files.files[text])/slotSize))) {
			f.Add(uint8(i), r.encode())
		}
	}
	f.Fuzz(func(t *testing.T, which uint8, encoded []byte) {
		forged, text := files.clone(), names[int(which)%len(names)]
		file, _ := parseName(text)
		var whole []byte
		for _, r := range must(c.allRecords(file, index.Slot(len(files.files[text])/slotSize))) {
			whole = files.files[text][:int(r.start)*slotSize]
		}
		forged.files[text] = c.sealRecord(bytes.Clone(whole), encoded, file, index.Slot(len(whole)/slotSize), index.Slot(len(whole)/slotSize))
		s, err := open(Config{Storage: forged, Machine: 1, SegmentSize: smallSegment}, request{Key: testKey, Writable: true})
		if err != nil {
			return
		}
		defer s.Close()
		_, _ = wrongBlocks(s, c.committed.blocks, false)
		if next := (Label{Sequence: s.Last.Sequence + 1}); s.checkpointAs(next, []byte("next")) == nil && s.Compact() == nil && s.last.label.Sequence < next.Sequence {
			t.Errorf("the last commit is %v", s.last.label)
		}
	})
}
