package s3store

import (
	"errors"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucket"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/service"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// A piece is blocks of a pack, and where they go.
type piece struct {
	run
	out []byte
}

func (p piece) from() int64 { return int64(p.offset) * blockSize }

// Read implements [service.Head].
func (s *Store) Read(extents blockproto.Extents, out []byte, frozen bool) error {
	defer func(began time.Time) { s.readTime.Add(int64(time.Since(began))) }(time.Now())
	for {
		pieces, tag, err := s.locate(extents, out, frozen)
		if err != nil {
			return err
		}
		if err = s.fetch(pieces); !errors.Is(err, syscall.ENOENT) {
			return err
		}
		// A pack is missing. If the head has changed, it may have been collected. Otherwise it reads as zeros, and is found out.
		found, now, err := s.readHead(s.headName)
		s.view.RLock()
		ours := s.headTag
		s.view.RUnlock()
		switch {
		case ours != tag:
		case err != nil && !errors.Is(err, errDamaged):
			return err
		case now != ours && (!s.isWriter || found.by.writer != s.writerID):
			return errFenced
		default:
			return nil
		}
	}
}

// locate fills out as far as memory can, and returns what is left to fetch.
func (s *Store) locate(extents blockproto.Extents, out []byte, frozen bool) (pieces []piece, tag bucket.Condition, err error) {
	s.view.RLock()
	defer s.view.RUnlock()
	switch {
	case s.state == nil:
		return nil, "", syscall.EINVAL
	case frozen && s.frozen == nil:
		return nil, "", syscall.ESTALE
	}
	for _, e := range extents {
		found, layers := newPlaces(), []places{s.state.base, s.state.written}
		if frozen {
			layers = []places{*s.frozen}
		}
		for _, layer := range layers {
			for _, r := range layer.overlapping(e) {
				found.put(r.part(max(blockproto.Position(r.start), e.Start), min(r.end(), e.End)))
			}
		}
		clear(out[:service.SizeOf(e)])
		for r := range found.all {
			p := piece{r, out[(blockproto.Position(r.start)-e.Start)*blockSize:][:int(r.blocks)*blockSize]}
			if unsent := s.outbox[r.pack]; unsent != nil {
				copy(p.out, unsent.content[p.from():])
			} else {
				pieces = append(pieces, p)
			}
		}
		out = out[service.SizeOf(e):]
	}
	return pieces, s.headTag, nil
}

// fetch goes on after a missing pack, and then reports it.
func (s *Store) fetch(pieces []piece) (missing error) {
	for i, p := range pieces {
		for _, next := range pieces[i+1 : min(i+bucket.Parallel, len(pieces))] {
			s.cache.Prefetch(next.pack.name(), next.from(), int64(len(next.out)))
		}
		size, err := s.cache.Read(p.pack.name(), p.from(), p.out)
		if errors.Is(err, syscall.ENOENT) || err == nil && size < p.from()+int64(len(p.out)) {
			missing = syscall.ENOENT
		} else if err != nil {
			return err
		}
	}
	return missing
}
