package s3store

import (
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucket"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const (
	packBlocks = 2 << 10
	// maxUploads bounds the packs in memory, beside the one that is being filled.
	maxUploads = 4
)

// A writer is what only changes need.
type writer struct {
	isWriter bool
	writerID uint32 // never changes, so that reads may look at it
	next     objectID
	head     head    // as the bucket has it
	logged   int     // the weight of its logs
	unlogged entries // since the last commit
	filling  *pack
	sending  []*pack // oldest first

	isBehind     bool // the last wait for uploads has failed
	hasCommitted bool
	isFenced     bool
	collecting   sync.WaitGroup
}

// A pack is one that the bucket may not have yet.
type pack struct {
	id      objectID
	content []byte
	sent    chan error
}

// beginWriting begins the serials anywhere. A predecessor that never committed had the same epoch and writer, and its uploads may still arrive.
func (s *Store) beginWriting(epoch, writer uint32) {
	s.isWriter, s.writerID = true, writer
	s.next, s.unlogged = objectID{epoch, writer, rand.Uint32() >> 11}, entries{{kind: kindSession}} //nolint:gosec // it need only differ
}

func (s *Store) newID() objectID {
	s.next.serial++
	return s.next
}

var errFenced = ipc.Explain(syscall.ESTALE, "another machine has changed the volume since it was opened here")

func (s *Store) change(do func() error) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	switch {
	case !s.isWriter:
		return syscall.EROFS
	case s.isFenced:
		return errFenced
	}
	return do()
}

// record needs both locks.
func (s *Store) record(e entry) {
	s.state.apply(e)
	s.unlogged = append(s.unlogged, e)
}

// Write implements [service.Head].
func (s *Store) Write(batch *blockproto.Batch, blocks []byte) error {
	return s.change(func() error { return s.write(batch, blocks) })
}

// write takes all of a batch or nothing.
func (s *Store) write(batch *blockproto.Batch, blocks []byte) error {
	if s.isBehind { // or each try during an outage would add a pack
		if err := s.awaitUploads(0); err != nil {
			return err
		}
	}
	if s.filling != nil && len(s.filling.content)+batch.Bytes() > packBlocks*blockSize {
		if err := s.awaitUploads(maxUploads - 1); err != nil {
			return err
		}
		s.sendFilling()
	}
	s.view.Lock()
	defer s.view.Unlock()
	for _, e := range batch.Discards {
		s.record(entry{kind: kindDiscard, run: run{container: e.Container, start: uint32(e.Start)}, end: e.End})
	}
	if s.filling == nil && len(batch.Writes) > 0 {
		s.filling = &pack{id: s.newID()}
		s.outbox[s.filling.id] = s.filling
	}
	if s.filling != nil && len(s.filling.content) > 0 { // it is likely to fill up
		s.filling.content = slices.Grow(s.filling.content, packBlocks*blockSize-len(s.filling.content))
	}
	for _, w := range batch.Writes {
		e := entry{kind: kindWrite, run: run{w.Container, uint32(w.Start), uint16(w.End - w.Start), uint16(len(s.filling.content) / blockSize), s.filling.id}}
		if w.Hints&blockproto.Provisional != 0 {
			e.kind = kindProvisional
		}
		s.filling.content, blocks = append(s.filling.content, blocks[:service.SizeOf(w.Extent)]...), blocks[service.SizeOf(w.Extent):]
		s.record(e)
	}
	return nil
}

func (s *Store) sendFilling() {
	p := s.filling
	if p == nil {
		return
	}
	s.view.Lock()
	s.record(entry{kind: kindPack, run: run{pack: p.id, blocks: uint16(len(p.content) / blockSize)}})
	s.view.Unlock()
	s.filling, s.sending = nil, append(s.sending, p)
	s.send(p)
}

func (s *Store) send(p *pack) {
	p.sent = make(chan error, 1)
	go func() {
		_, err := s.bucket.Put(p.id.name(), p.content, bucket.Always)
		p.sent <- err
	}()
}

// awaitUploads leaves so many under way. A pack that has failed stays, and the next call sends it again.
func (s *Store) awaitUploads(left int) (failure error) {
	for _, p := range s.sending {
		if p.sent == nil {
			s.send(p)
		}
	}
	defer func() { s.isBehind = failure != nil }()
	for i := 0; i < len(s.sending)-left; {
		p := s.sending[i]
		if err := <-p.sent; err != nil {
			p.sent, failure, i = nil, err, i+1
			continue
		}
		if cap(p.content) < packBlocks*blockSize {
			s.cache.Keep(p.id.name(), p.content)
		}
		s.view.Lock()
		delete(s.outbox, p.id)
		s.view.Unlock()
		s.sending = slices.Delete(s.sending, i, i+1)
	}
	return failure
}
