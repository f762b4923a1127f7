package segments

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/format1"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

// These tests stand in for the fs server, and hold a store to the promise of package blockproto.

var testKey = &blockproto.LayoutKey{1}

// A request is a [blockproto.Opening] that is shorter to write.
type request struct {
	Key                                  *blockproto.LayoutKey
	Session                              [16]byte
	Writable, GivesUpOthers, AcceptsLoss bool
	Wanted                               Label
	Choice                               blockproto.Choice
}

func open(config Config, r request) (*Store, error) {
	config.Format1 = format1.InDirectory(simfs.New())
	return Open(config, blockproto.Opening{
		LoadRequest: blockproto.LoadRequest{Session: r.Session, Writable: r.Writable}, Key: *r.Key, Wanted: r.Wanted, Choice: r.Choice,
		GivesUpOthers: r.GivesUpOthers, AcceptsLoss: r.AcceptsLoss,
	})
}

func configOf(in storage.Storage) Config {
	return Config{Storage: in, Format1: format1.InDirectory(simfs.New())}
}

func (s *Store) checkpointAs(label Label, payload []byte) error {
	return s.Checkpoint(&blockproto.LabelledCheckpoint{Label: label, Checkpoint: blockproto.Checkpoint{Record: payload}})
}

// compactBy has checkpoint stand in for the fs server.
func (s *Store) compactBy(checkpoint func() error) error {
	for request := (blockproto.Compaction{Begins: true}); ; request.Begins = false {
		if wantsCheckpoint, err := s.PlanCompaction(request); err != nil || !wantsCheckpoint {
			return err
		}
		if err := checkpoint(); err != nil {
			return err
		}
	}
}

// Compact makes up its checkpoints.
func (s *Store) Compact() error {
	return s.compactBy(func() error {
		return s.checkpointAs(Label{Writer: s.last.label.Writer, Sequence: s.last.label.Sequence + 1}, []byte("compacted"))
	})
}

const smallSegment = 48 * slotSize

// A version stands for the content of one write of one block.
type version uint64

func (v version) fill(block []byte) {
	le.PutUint64(block, uint64(v))
	for n := 8; n < slotSize; n *= 2 {
		copy(block[n:slotSize], block[:n])
	}
}

// An image is what a store must show for one commit.
type image struct {
	label        Label
	checkpoint   string
	transactions []string
	blocks       map[index.Key]version // as another session sees them
	own          map[index.Key]version // as the session itself does
	dead         map[index.Key]bool    // in own and blocks alike, unless they were written provisionally since
	revived      map[index.Key]bool    // those
	snapshots    map[blockproto.Snapshot]map[index.Key]version
}

func (m image) clone() image {
	return image{m.label, m.checkpoint, slices.Clone(m.transactions), maps.Clone(m.blocks), maps.Clone(m.own), maps.Clone(m.dead), maps.Clone(m.revived), maps.Clone(m.snapshots)}
}

func (m *image) apply(batch *blockproto.Batch, versions []version) {
	for _, d := range batch.Discards {
		for key := range m.own {
			if key.Container == d.Container && d.Start <= key.Position && key.Position < d.End {
				m.dead[key], m.revived[key] = true, false
			}
		}
	}
	for _, w := range batch.Writes {
		for key := (index.Key{Container: w.Container, Position: w.Start}); key.Position < w.End; key.Position, versions = key.Position+1, versions[1:] {
			if m.own[key], m.revived[key] = versions[0], true; w.Hints&blockproto.Provisional == 0 {
				m.blocks[key], m.dead[key] = versions[0], false
			}
		}
	}
}

func (m *image) takeCheckpoint(payload string) {
	maps.DeleteFunc(m.own, func(key index.Key, _ version) bool { return m.dead[key] && !m.revived[key] })
	m.checkpoint, m.transactions, m.blocks, m.dead, m.revived = payload, nil, maps.Clone(m.own), map[index.Key]bool{}, map[index.Key]bool{}
}

func readEach(s *Store, keys []index.Key, frozen bool, use func(index.Key, []byte) error) error {
	for some := range slices.Chunk(keys, blockproto.BatchBlocks) {
		var extents blockproto.Extents
		for _, key := range some {
			extents.Add(key.Container, key.Position)
		}
		out := bytes.Repeat([]byte{0xff}, len(some)*slotSize)
		err := s.Read(extents, out, frozen)
		for i := 0; i < len(some) && err == nil; i++ {
			err = use(some[i], out[i*slotSize:][:slotSize])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// wrongBlocks returns those that do not read as they should.
func wrongBlocks(s *Store, blocks map[index.Key]version, frozen bool) (wrong []index.Key, err error) {
	var want [slotSize]byte
	err = readEach(s, slices.SortedFunc(maps.Keys(blocks), index.Key.Compare), frozen, func(key index.Key, got []byte) error {
		if blocks[key].fill(want[:]); !bytes.Equal(got, want[:]) {
			wrong = append(wrong, key)
		}
		return nil
	})
	return wrong, err
}

func compareBlocks(s *Store, blocks map[index.Key]version) error {
	wrong, err := wrongBlocks(s, blocks, false)
	if err == nil && len(wrong) > 0 {
		err = fmt.Errorf("%d of %d blocks are wrong, such as %v", len(wrong), len(blocks), wrong[0])
	}
	return err
}

// compare takes a store that another session has just opened.
func (m image) compare(s *Store) error {
	if s.Last != m.label || string(s.Checkpointed) != m.checkpoint || string(bytes.Join(s.Transactions, nil)) != strings.Join(m.transactions, "") {
		return fmt.Errorf("it shows commit %d with %d transactions, for %d with %d", s.Last.Sequence, len(s.Transactions), m.label.Sequence, len(m.transactions))
	}
	return cmp.Or(compareBlocks(s, m.blocks), m.compareSnapshots(s))
}

func (m image) compareSnapshots(s *Store) error {
	var got, want [slotSize]byte
	for number, blocks := range m.snapshots {
		for key, v := range blocks {
			request := blockproto.ReadAt{Source: blockproto.Source{Snapshot: number}}
			request.Extents.Add(key.Container, key.Position)
			if err := s.ReadAt(&request, got[:]); err != nil {
				return err
			}
			if v.fill(want[:]); got != want {
				return fmt.Errorf("block %v of snapshot %d is wrong", key, number)
			}
		}
	}
	return nil
}

// checkUsage recounts what the table says is live.
func checkUsage(s *Store) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	counted := usage{}
	err := s.tree(s.root).Walk(func(v index.Visit) error {
		counted.count(v.Entry, 1)
		for i := 0; v.Err == nil && v.Page.Level == 0 && i < len(v.Page.Entries); i++ {
			if e := v.Page.Entries[i]; e.Copies[0].Segment == e.Copies[1].Segment {
				return fmt.Errorf("both copies of %v lie in one file", e)
			}
			counted.count(v.Page.Entries[i], 1)
		}
		return v.Err
	})
	err = cmp.Or(err, counted.countTree(s.tree(s.retiredRoot)))
	for id, known := range s.segments {
		if known.live != counted[id] || known.live > 0 && known.deadSince != 0 {
			err = errors.Join(err, fmt.Errorf("%+v has %d live slots", *known, counted[id]))
		}
		delete(counted, id)
	}
	if len(counted) > 0 {
		err = errors.Join(err, fmt.Errorf("the index leads to unknown segments: %v", counted))
	}
	return err
}

// A client is one machine's fs server.
type client struct {
	*Store
	config  Config
	random  *rand.Rand
	session Label // with the last sequence that was used

	now       image // with what is not committed
	committed image
	offered   []image // the commits since, that have failed or are under way
	unsent    []sentBatch

	takesSnapshots bool // in its random steps
	lastSnapshot   blockproto.Snapshot
}

// A sentBatch is kept until the next commit, for a successor.
type sentBatch struct {
	blockproto.Batch
	blocks []byte
}

func newClient(in storage.Storage, seed uint64) *client {
	c := &client{config: Config{Storage: in, Machine: 1, SegmentSize: smallSegment}, random: rand.New(rand.NewPCG(seed, 0))}
	c.committed.own = map[index.Key]version{}
	c.committed.takeCheckpoint("")
	return c
}

func created(t testing.TB, in storage.Storage, seed uint64) *client {
	c := newClient(in, seed)
	expect.NoError(t, c.open(request{}))
	expect.NoError(t, c.takeCheckpoint())
	t.Cleanup(func() { c.Close() })
	return c
}

// open begins a session. The store must present the last commit, or one of those in doubt.
func (c *client) open(wish request) (err error) {
	if c.Store != nil {
		c.Close()
	}
	le.PutUint64(c.session.Writer[:], c.random.Uint64())
	wish.Key, wish.Session, wish.Writable = testKey, c.session.Writer, true
	if wish.Wanted == (Label{}) {
		wish.Wanted = c.committed.label
	}
	opened, err := open(c.config, wish)
	if err != nil {
		return err
	}
	c.Store = opened
	if i := slices.IndexFunc(c.offered, func(m image) bool { return m.label == c.Last }); i >= 0 {
		c.committed = c.offered[i]
	}
	c.committed.own, c.committed.revived = maps.Clone(c.committed.blocks), map[index.Key]bool{}
	c.now, c.offered, c.unsent, c.session.Sequence = c.committed.clone(), nil, nil, max(c.session.Sequence, c.Last.Sequence)
	return c.committed.compare(c.Store)
}

// resume replaces the block server, and reports whether the store has carried out a commit that seemed to fail.
func (c *client) resume() (isInDoubt bool, err error) {
	c.Close()
	opened, err := open(c.config, request{Key: testKey, Session: c.session.Writer, Writable: true, Wanted: c.committed.label, Choice: blockproto.Resumed})
	if err != nil {
		return false, err
	}
	c.Store = opened
	if c.Last != c.committed.label && !slices.ContainsFunc(c.offered, func(m image) bool { return m.label == c.Last }) || c.Others.hasCommits() {
		panic(fmt.Sprintf("a successor shows commit %d for %d, and %+v", c.Last.Sequence, c.committed.label.Sequence, c.Others))
	}
	for i := 0; i < len(c.unsent) && err == nil; i++ {
		err = c.Write(&c.unsent[i].Batch, c.unsent[i].blocks)
	}
	return c.Last != c.committed.label, err
}

func (c *client) fill(batch blockproto.Batch) sentBatch {
	sent, versions := sentBatch{batch, make([]byte, batch.Bytes())}, make([]version, batch.Bytes()/slotSize)
	for i := range versions {
		versions[i] = version(c.random.Uint64())
		versions[i].fill(sent.blocks[i*slotSize:])
	}
	c.now.apply(&batch, versions)
	c.unsent = append(c.unsent, sent)
	return sent
}

// randomBatch has container 0 shared, the odd positions of container 1 provisional, and content in the others.
func (c *client) randomBatch() (batch blockproto.Batch) {
	const containers, positions = 5, 60
	for c.random.IntN(4) == 0 {
		start := blockproto.Position(c.random.IntN(positions))
		end := []blockproto.Position{start + 1, start + 9, blockproto.MaxPosition}[c.random.IntN(3)]
		batch.Discards = append(batch.Discards, blockproto.Extent{Container: blockproto.Container(c.random.IntN(containers)), Start: start, End: end})
	}
	for _, container := range c.random.Perm(containers)[:c.random.IntN(4)] {
		start, length := blockproto.Position(c.random.IntN(positions)), blockproto.Position(1+c.random.IntN([]int{2, 2, 4, 40}[c.random.IntN(4)]))
		for at := start; at < start+length && (container > 0 || at < start+4); at++ {
			var hints blockproto.Hints
			if container == 0 {
				hints = blockproto.Provisional | blockproto.Shared
			} else if container == 1 && at%2 == 1 {
				hints = blockproto.Provisional
			}
			batch.Add(blockproto.Container(container), at, hints)
		}
	}
	return batch
}

func (c *client) write(batch blockproto.Batch) error {
	sent := c.fill(batch)
	return c.Write(&sent.Batch, sent.blocks)
}

// writeRun writes content in batches.
func (c *client) writeRun(container blockproto.Container, start, end blockproto.Position, hints blockproto.Hints) (err error) {
	for ; start < end && err == nil; start += blockproto.BatchBlocks {
		extent := blockproto.Extent{Container: container, Start: start, End: min(start+blockproto.BatchBlocks, end)}
		err = c.write(blockproto.Batch{Writes: []blockproto.Write{{Extent: extent, Hints: hints}}})
	}
	return err
}

func (c *client) offer(next image, commit func(Label) error) error {
	c.session.Sequence++
	next.label = c.session
	c.offered = append(c.offered, next)
	err := commit(next.label)
	if err == nil {
		c.now, c.committed, c.offered, c.unsent = next.clone(), next, nil, nil
	}
	return err
}

func (c *client) commit(batch blockproto.Batch) error {
	sent, payload := c.fill(batch), strings.Repeat(fmt.Sprint(c.random.Uint32()), 1+c.random.IntN([]int{20, 20, 1500}[c.random.IntN(3)]))
	next := c.now.clone()
	next.transactions = append(next.transactions, payload)
	return c.offer(next, func(label Label) error { return c.Commit(label, &sent.Batch, sent.blocks, []byte(payload)) })
}

func (c *client) takeCheckpoint() error { return c.checkpointWith(func(*image) {}) }

func (c *client) checkpointWith(edit func(*image)) error {
	next := c.now.clone()
	next.takeCheckpoint(fmt.Sprint("checkpoint ", c.random.Uint32()))
	edit(&next)
	return c.offer(next, func(label Label) error {
		return c.Checkpoint(&blockproto.LabelledCheckpoint{
			Label: label, Checkpoint: blockproto.Checkpoint{Record: []byte(next.checkpoint)}, SetsSnapshots: true, Snapshots: slices.Sorted(maps.Keys(next.snapshots)),
		})
	})
}

func (c *client) takeSnapshot() error {
	c.lastSnapshot++
	return c.checkpointWith(func(next *image) {
		next.snapshots = maps.Collect(maps.All(next.snapshots))
		next.snapshots[c.lastSnapshot] = maps.Clone(next.blocks)
	})
}

func (c *client) removeSnapshot(number blockproto.Snapshot) error {
	return c.checkpointWith(func(next *image) { delete(next.snapshots, number) })
}

func (c *client) Compact() error { return c.compactBy(c.takeCheckpoint) }

// step does one thing at random.
func (c *client) step() error {
	switch choice := c.random.IntN(20); {
	case choice < 8:
		return c.write(c.randomBatch())
	case choice < 15:
		return c.commit(c.randomBatch())
	case choice < 17 && c.takesSnapshots && len(c.now.snapshots) > c.random.IntN(4):
		return c.removeSnapshot(slices.Sorted(maps.Keys(c.now.snapshots))[c.random.IntN(len(c.now.snapshots))])
	case choice < 17 && c.takesSnapshots:
		return c.takeSnapshot()
	case choice < 18:
		return c.takeCheckpoint()
	case choice < 19:
		return c.open(request{})
	}
	if err := c.takeCheckpoint(); err != nil {
		return err
	}
	return c.Compact()
}

func (c *client) run(t testing.TB, steps int) {
	t.Helper()
	for range steps {
		expect.NoError(t, c.step())
	}
	expect.NoError(t, c.takeCheckpoint())
}

// storedBytes adds up all files.
func storedBytes(in storage.Storage) (bytes int64) {
	for _, file := range must(in.List(func(string) bool { return true })) {
		bytes += file.Size
	}
	return bytes
}
