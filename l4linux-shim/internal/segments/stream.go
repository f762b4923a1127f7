package segments

import (
	"cmp"
	"crypto/rand"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	// maxPending is how many bytes are buffered for one append.
	maxPending = 1 << 20
	// maxFull is how many finished segments may wait for their sync.
	maxFull = 4
	// idleTime is how long a segment stays open without a write, so that a sync client uploads it once.
	idleTime = 30 * time.Second
)

// A writer appends to two segments, since some blocks must lie in two files.
type writer struct {
	id        writerID
	serial    uint32
	streams   [2]stream
	full      []*stream // finished segments that the next commit still has to sync
	active    int       // the stream that small writes and transactions go to
	imbalance int       // how many more slots the first stream has in finished segments than the second
	order     uint64    // of the next change
	hasBegun  bool
	idle      *time.Timer

	// These fields are reset by each commit.
	needs           map[uint32]index.Slot
	isParentChecked bool
	// These fields are reset by each checkpoint.
	begunFiles, replacedSlots int
}

// A stream writes one segment after another.
type stream struct {
	*segment // nil between two segments
	file     storage.Writer
	bytes    int64 // the size of the file; a failed append leaves part of a slot

	pending     []byte
	staged      []change // the changes whose blocks are in pending
	undescribed []change // the changes that are appended, and in no record yet
	endOfRecord index.Slot
	synced      index.Slot
}

// next returns the first slot that is neither written nor pending.
func (st *stream) next() index.Slot {
	return index.Slot((st.bytes+slotSize-1)/slotSize) + index.Slot(len(st.pending)/slotSize)
}

func (w *writer) shorter() *stream {
	if int(w.streams[1].next()) < int(w.streams[0].next())+w.imbalance {
		return &w.streams[1]
	}
	return &w.streams[0]
}

var errParentGone = ipc.Explain(syscall.ESTALE, "the files of the last commit are gone, as if another copy of the store had taken its place")

// checkParent checks that the last commit's files are still there. Otherwise a commit would be acknowledged that nobody can
// open.
func (s *Store) checkParent() error {
	if s.isParentChecked || s.last == (reference{}) {
		return nil
	}
	for _, home := range s.last.homes.all() {
		var err error
		if s.isParentChecked, err = s.storage.Has(home.String()); s.isParentChecked || err != nil {
			return err
		}
	}
	return errParentGone
}

// ensureSegment gives a stream an open segment that is empty, or has space for so many slots.
func (s *Store) ensureSegment(st *stream, slots index.Slot) error {
	if st.segment != nil && st.next() > 0 && st.next()+slots > s.segmentSlots {
		if err := s.finish(st); err != nil {
			return err
		}
	}
	if st.segment != nil {
		return nil
	}
	if err := s.checkParent(); err != nil {
		return err
	}
	if s.streams[0].segment == nil && s.streams[1].segment == nil {
		s.imbalance = 0
	}
	s.serial++
	next := name{fileGroup{s.generation(), s.id}, s.serial}
	file, err := s.storage.Create(next.String())
	if err != nil {
		return err
	}
	s.view.Lock()
	defer s.view.Unlock()
	*st = stream{segment: s.add(segment{name: next}), file: file, pending: st.pending[:0]}
	s.begunFiles++
	return nil
}

// slotsForRecord returns how many slots a segment keeps free for the record of its changes so far, and of one change more.
func (st *stream) slotsForRecord() index.Slot {
	const changeSize = 30
	return index.Slot((len(st.undescribed)+len(st.staged)+2)*changeSize/partSize + 1)
}

func (s *Store) ensureSlot(st *stream) error {
	if len(st.pending) >= maxPending {
		if err := s.flush(st); err != nil {
			return err
		}
	}
	return s.ensureSegment(st, 1+st.slotsForRecord())
}

func (s *Store) stage(st *stream, c change) index.Location {
	c.slot, c.order = st.next()-index.Slot(max(c.blocks(), 1)), s.order
	s.order++
	st.staged = append(st.staged, c)
	return index.Location{Segment: st.id, Slot: c.slot}
}

// put stages the blocks of a change, and returns where they will lie.
func (s *Store) put(st *stream, c change, blocks []byte) (placed []index.Entry, err error) {
	for part := c; part.Start < c.End; part.Start = part.End {
		if err := s.ensureSlot(st); err != nil {
			return nil, err
		}
		part.End = part.Start + min(c.End-part.Start, blockproto.Position(s.segmentSlots-st.slotsForRecord()-st.next()))
		data, slot, before := blocks[int(part.Start-c.Start)*slotSize:][:part.blocks()*slotSize], st.next(), len(st.pending)
		if st.pending = append(st.pending, data...); c.isShared {
			s.mask(st.pending[before:], data, st.name, slot)
		}
		part.checksum = checksumOf(data)
		placed = append(placed, index.Entry{Extent: part.Extent, Copies: [2]index.Location{s.stage(st, part)}})
	}
	return placed, nil
}

// putPage stages one copy of a page in each stream.
func (s *Store) putPage(page *index.Page) (copies [2]index.Location, err error) {
	text := ipc.Append(make([]byte, 2, sealedSize), page)
	le.PutUint16(text, uint16(len(text)-2))
	described := change{kind: indexPage, Extent: page.Entries[0].Extent}
	described.End = described.Start
	for i := range s.streams {
		st := &s.streams[i]
		if err := s.ensureSlot(st); err != nil {
			return copies, err
		}
		st.pending = s.seal(st.pending, text, pageSlot, st.name, st.next())
		copies[i] = s.stage(st, described)
	}
	return copies, nil
}

// flush appends the pending slots. After a failure, none of them counts.
func (s *Store) flush(st *stream) (err error) {
	if len(st.pending) == 0 {
		return nil
	}
	for _, data := range [][]byte{make([]byte, -st.bytes&(slotSize-1)), st.pending} {
		if len(data) > 0 && err == nil {
			var n int
			n, err = st.file.Append(data)
			st.bytes += int64(n)
		}
	}
	staged := st.staged
	st.pending, st.staged = st.pending[:0], nil
	if st.size = index.Slot(st.bytes / slotSize); err != nil {
		return err
	}
	st.slots, st.undescribed = st.size, append(st.undescribed, staged...)
	s.view.Lock()
	defer s.view.Unlock()
	for _, c := range staged {
		if c.kind == written || c.kind == provisional {
			s.overlay.apply(st.id, c)
		}
	}
	return nil
}

// recordFor encodes a record of all the stream's changes that are in no record yet.
func (st *stream) recordFor(m *commit, discards []change) []byte {
	return (&record{changes: slices.Concat(st.undescribed, st.staged, discards), commit: m}).encode()
}

// appendRecord appends the pending slots and a record in one write.
func (s *Store) appendRecord(st *stream, encoded []byte) error {
	st.pending = s.sealRecord(st.pending, encoded, st.name, st.next(), st.endOfRecord)
	if err := s.flush(st); err != nil {
		return err
	}
	if st.undescribed, st.endOfRecord = nil, st.next(); cap(st.pending) > 3*maxPending { // a record of very many removals has grown the buffer
		st.pending = nil
	}
	s.replacedSlots += int(slotsFor(encoded))
	return nil
}

func (s *Store) describe(st *stream) error {
	if len(st.undescribed)+len(st.staged) == 0 {
		return nil
	}
	return s.appendRecord(st, st.recordFor(nil, nil))
}

// sync syncs the given streams and all full segments in parallel. Where files cannot grow, it also ends the streams' segments.
func (s *Store) sync(streams ...*stream) (failure error) {
	streams = slices.DeleteFunc(slices.Concat(s.full, streams), func(st *stream) bool { return st.segment == nil || st.synced == st.slots })
	var all sync.WaitGroup
	failures := make([]error, len(streams))
	for i, st := range streams {
		if i+1 < len(streams) {
			all.Go(func() { failures[i] = st.file.Sync() })
		} else {
			failures[i] = st.file.Sync()
		}
	}
	all.Wait()
	var refused []*stream
	for i, st := range streams {
		switch failure = cmp.Or(failure, failures[i]); {
		case failures[i] == nil:
			if st.synced, s.needs[st.name.serial] = st.slots, st.slots; !s.storage.Appends() {
				st.close()
			}
		case isFull(failures[i]) && !s.storage.Appends(): // the whole segment is still in memory
			refused = append(refused, st.detach())
		default:
			s.syncFailure.Store(new(ipc.Explain(syscall.EIO, "syncing: "+failures[i].Error())))
		}
	}
	s.closeFull()
	s.full = refused
	return failure
}

// detach ends a stream's segment, and returns the segment so that it can be synced.
func (st *stream) detach() *stream {
	finished := *st
	finished.pending, *st = nil, stream{pending: st.pending[:0]}
	return &finished
}

// finish pads a segment to its full size. Otherwise its size would show how long its records are, and so how many files it
// holds.
func (s *Store) finish(st *stream) error {
	encoded := st.recordFor(nil, nil)
	err := s.flush(st)
	if end := st.next() + slotsFor(encoded); err == nil && end <= s.segmentSlots {
		st.pending = append(st.pending, make([]byte, int(s.segmentSlots-end)*slotSize)...)
		_, _ = rand.Read(st.pending) // never fails
		err = s.appendRecord(st, encoded)
	}
	if err == nil {
		err = s.describe(st)
	}
	if err != nil {
		return err
	}
	if st == &s.streams[0] {
		s.imbalance += int(st.slots)
	} else {
		s.imbalance -= int(st.slots)
	}
	if s.full = append(s.full, st.detach()); len(s.full) > maxFull || !s.storage.Appends() { // where files cannot grow, an unsynced segment stays in memory
		return s.sync()
	}
	return nil
}

func (st *stream) close() {
	if st.segment != nil {
		st.file.Close()
		*st = stream{pending: st.pending[:0]}
	}
}

func (w *writer) closeFull() {
	for _, st := range w.full {
		st.close()
	}
	w.full = nil
}

func (w *writer) closeStreams() {
	w.streams[0].close()
	if w.streams[1].close(); w.idle != nil {
		w.idle.Stop()
	}
}

// finishWhenIdle closes the synced segments once no transaction has come for [idleTime].
func (s *Store) finishWhenIdle() {
	if s.idle != nil {
		s.idle.Reset(idleTime)
		return
	}
	s.idle = time.AfterFunc(idleTime, func() {
		s.writing.Lock()
		defer s.writing.Unlock()
		for i := range s.streams {
			if st := &s.streams[i]; st.segment != nil && st.synced == st.slots {
				st.close()
			}
		}
	})
}
