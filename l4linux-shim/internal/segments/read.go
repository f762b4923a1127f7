package segments

import (
	"cmp"
	"errors"
	"math"
	"sync"
	"syscall"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	// maxCachedPages bounds the cache of decoded pages to between 6 and 10 MiB.
	maxCachedPages = 384
	// inMemory stands for the segment of those pages that a rebuild has made and no checkpoint has stored.
	inMemory index.SegmentID = math.MaxUint32
)

var errPageLost = errors.New("both copies of a page of the index are damaged or missing")

type pageCache struct {
	mu    *sync.Mutex
	pages *simplelru.LRU[index.Location, *index.Page]
}

func newPageCache() pageCache {
	return pageCache{&sync.Mutex{}, must(simplelru.NewLRU[index.Location, *index.Page](maxCachedPages, nil))}
}

// tree returns the tree under root. The caller must hold one of the store's locks.
func (s *Store) tree(root index.Entry) index.Tree { return index.Tree{Load: s.loadPage, Root: root} }

func (s *Store) loadPage(at index.Entry) (*index.Page, error) {
	s.pages.mu.Lock()
	page, isCached := s.pages.pages.Get(at.Copies[0])
	if s.pages.mu.Unlock(); isCached {
		return page, nil
	}
	page, err := s.readPage(at)
	if err == nil {
		s.pages.mu.Lock()
		defer s.pages.mu.Unlock()
		s.pages.pages.Add(at.Copies[0], page)
	}
	return page, err
}

func (s *Store) readPage(at index.Entry) (*index.Page, error) {
	if at.Copies[0].Segment == inMemory {
		return index.Decode(s.inMemory.pages[at.Copies[0].Slot])
	}
	var failure error
	for _, place := range at.Copies {
		var sealed [slotSize]byte
		file := s.names[place.Segment]
		_, err := s.readSlots(sealed[:], file, place.Slot)
		if text := s.open(sealed[:], pageSlot, file, place.Slot); text != nil && int(le.Uint16(text)) <= index.PageSize {
			if page, err := index.Decode(text[2:][:le.Uint16(text)]); err == nil {
				return page, nil
			}
		}
		failure = cmp.Or(failure, err, s.checkMissingFile(file))
	}
	return nil, cmp.Or(failure, errPageLost)
}

// readEntry reads an entry's blocks, and reports whether it has found them. A block with two copies is found only if a copy has
// the right checksum.
func (s *Store) readEntry(e index.Entry, out []byte) (isFound bool, failure error) {
	for _, place := range e.Copies {
		file, isKnown := s.names[place.Segment]
		if !isKnown {
			continue
		}
		isThere, err := s.readBlocks(out, file, place.Slot, e.HasTwoCopies())
		if isThere && (!e.HasTwoCopies() || checksumOf(out) == e.Checksum) {
			return true, nil
		}
		if failure = cmp.Or(failure, err); !isThere && failure == nil {
			failure = s.checkMissingFile(file)
		}
	}
	return false, failure
}

var errCleanedByOther = ipc.Explain(blockproto.ErrLineGone, "another machine has written to the store, and removed files of the state that is open here; open the volume again")

// checkMissingFile returns [errCleanedByOther] if another machine has removed a file, so that its cleaning is not reported as
// damage.
func (s *Store) checkMissingFile(file name) error {
	isChecked := s.listed[file]
	if s.config.isView || isChecked == nil || isChecked.Load() {
		return nil
	}
	now, err := listNames(s.storage)
	if _, isListed := now.sizes[file]; !isListed {
		for other := range now.sizes {
			if s.listed[other] == nil && !s.isOfSession(other) {
				return errCleanedByOther
			}
		}
	}
	isChecked.Store(err == nil)
	return err
}

// Read fills the buffer out. Blocks that the store lacks read as zeros. Read waits for no write, unless the index has to be
// rebuilt.
func (s *Store) Read(extents blockproto.Extents, out []byte, frozen bool) error {
	if frozen {
		return s.read(extents, out, s.locateFrozen)
	}
	return s.readOrRebuild(extents, out, s.locate)
}

// ReadAt is [Store.Read] of another state.
func (s *Store) ReadAt(request *blockproto.ReadAt, out []byte) error {
	return s.withView(request.Line, func(line *Store) error {
		if request.Snapshot == 0 {
			return line.Read(request.Extents, out, false)
		}
		return line.readOrRebuild(request.Extents, out, func(extent blockproto.Extent) ([]index.Entry, error) {
			return line.locateAt(extent, request.Snapshot)
		})
	})
}

// A locator finds the entries of an extent. The caller must hold the lock view.
type locator func(blockproto.Extent) ([]index.Entry, error)

func (s *Store) readOrRebuild(extents blockproto.Extents, out []byte, locate locator) error {
	err := s.read(extents, out, locate)
	if errors.Is(err, errPageLost) {
		s.writing.Lock()
		err = s.rebuild()
		if s.writing.Unlock(); err == nil {
			err = s.read(extents, out, locate)
		}
	}
	return err
}

func (s *Store) read(extents blockproto.Extents, out []byte, locate locator) error {
	s.view.RLock()
	defer s.view.RUnlock()
	if syncFailure := s.syncFailure.Load(); syncFailure != nil {
		return *syncFailure
	}
	for _, extent := range extents {
		entries, err := locate(extent)
		if err != nil {
			return err
		}
		if err := s.fill(out, extent, entries); err != nil {
			return err
		}
		out = out[int(extent.End-extent.Start)*slotSize:]
	}
	return nil
}

func (s *Store) locateFrozen(extent blockproto.Extent) ([]index.Entry, error) {
	if s.frozen == nil {
		return nil, syscall.ESTALE
	}
	return s.tree(*s.frozen).Find(extent)
}

func (s *Store) locate(extent blockproto.Extent) ([]index.Entry, error) {
	newer, hasAll := s.overlay.find(extent)
	if hasAll {
		return newer, nil
	}
	older, err := s.tree(s.root).Find(extent)
	if len(newer) == 0 {
		return older, err
	}
	return index.Merge(older, newer, nil), err
}

func (s *Store) fill(out []byte, extent blockproto.Extent, entries []index.Entry) error {
	part := func(start, end blockproto.Position) []byte {
		return out[int(start-extent.Start)*slotSize : int(end-extent.Start)*slotSize]
	}
	fillGap := func(start, end blockproto.Position) error {
		if s.base == nil || start == end {
			clear(part(start, end))
			return nil
		}
		return s.base.Read(blockproto.Extent{Container: extent.Container, Start: start, End: end}, part(start, end))
	}
	filled := extent.Start
	for _, e := range entries {
		isFound, err := s.readEntry(e, part(e.Start, e.End))
		// A file may end in the middle of an entry.
		for at := e.Start; !isFound && err == nil && at < e.End; at++ {
			var isThere bool
			if isThere, err = s.readEntry(e.Clip(at, at+1), part(at, at+1)); !isThere {
				clear(part(at, e.End))
				break
			}
		}
		if err = cmp.Or(err, fillGap(filled, e.Start)); err != nil {
			return err
		}
		filled = e.End
	}
	return fillGap(filled, extent.End)
}

// Freeze keeps the checkpoint that was just made readable, by putting off all removals. If frozen is false, Freeze allows
// removals again.
func (s *Store) Freeze(frozen bool) error {
	return s.change(func() error {
		if frozen && s.checkpoint == nil {
			return syscall.EINVAL
		}
		if s.setFrozen(frozen); !frozen {
			s.removeDead()
		}
		return nil
	})
}

func (s *Store) setFrozen(frozen bool) {
	s.view.Lock()
	defer s.view.Unlock()
	if s.frozen = nil; frozen {
		s.frozen = new(s.root)
	}
}
