package archive

import (
	"cmp"
	"fmt"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/objects"
)

// maxPending bounds the memory of one change set.
const maxPending = 128 << 10

var errQuota = ipc.Explain(syscall.EDQUOT, "the volume has used up its space there")

// A ChangeSet is a checkpoint on its way in. Nothing of it counts before [ChangeSet.Commit].
type ChangeSet struct {
	archive Archive
	before  *contents
	room    uint64 // bytes
	base    *index // what the pending changes apply to, or nil
	merges  int    // so far, each of which has made a draft the base

	pack       objects.Draft // nil between packs
	next       run           // its place for the next block
	added      []run
	dropped    blockproto.Extents
	maxPending int
}

// Begin starts a checkpoint, with which the volume may take quota bytes.
func (a Archive) Begin(start wire.Start, quota uint64) (*ChangeSet, error) {
	c, err := a.sweep()
	switch {
	case err != nil:
		return nil, err
	case start.Number <= c.newest() || start.Base != 0 && !slices.Contains(c.numbers, start.Base):
		return nil, ipc.Explain(syscall.EBUSY, "another command has just changed the volume's checkpoints; try again")
	case start.Number-c.newest() > maxLeap:
		return nil, fmt.Errorf("%w: the number is too far ahead", ipc.ErrProtocol)
	case len(c.numbers) >= maxCheckpoints:
		return nil, ipc.Explain(syscall.EDQUOT, fmt.Sprintf("a volume can have %d checkpoints", maxCheckpoints))
	}
	s := &ChangeSet{archive: a, before: c, room: quota - min(quota, c.bytes), next: run{pack: packID{number: start.Number}}, maxPending: maxPending}
	if start.Base != 0 {
		s.base, err = a.openIndex(indexName(start.Base))
	}
	return s, err
}

// Add logs changes, whose extents must agree with their blocks.
func (s *ChangeSet) Add(found *fsproto.Found, blocks []byte) (err error) {
	if uint64(len(blocks)) > s.room {
		return errQuota
	}
	s.room -= uint64(len(blocks))
	if int(s.next.offset)+len(blocks)/blockSize > packBlocks {
		err = s.finishPack()
	}
	if err == nil && s.pack == nil && len(blocks) > 0 {
		s.pack, err = s.archive.create(s.next.pack.name())
	}
	if err == nil && len(blocks) > 0 {
		_, err = s.pack.Write(blocks)
	}
	for _, s.next.Extent = range found.Blocks {
		s.added = append(s.added, s.next)
		s.next.offset += uint16(s.next.blocks())
	}
	if s.dropped = append(s.dropped, found.Dropped...); err == nil && len(s.added)+len(s.dropped) >= s.maxPending {
		err = s.mergeIntoDraft()
	}
	return err
}

func (s *ChangeSet) finishPack() error {
	if s.pack == nil {
		return nil
	}
	defer s.pack.Close()
	pack := s.pack
	s.pack, s.next.pack.serial, s.next.offset = nil, s.next.pack.serial+1, 0
	return pack.Commit()
}

func (s *ChangeSet) mergeIntoDraft() error {
	name := fmt.Sprintf("%d-merge-%d%s", s.next.pack.number, s.merges, objects.DraftSuffix)
	if err := s.archive.writeIndex(name, wire.Summary{}, s.room, s.merge); err != nil {
		return err
	}
	draft, err := s.archive.openIndex(name)
	s.dropBase()
	s.base, s.merges, s.added, s.dropped = draft, s.merges+1, s.added[:0], s.dropped[:0]
	return err
}

func (s *ChangeSet) dropBase() {
	if s.base != nil && s.merges > 0 {
		_ = s.archive.remove(s.base.name) // or the next sweep does
	}
	s.base = nil
}

// merge passes on the base with the pending changes, in order.
func (s *ChangeSet) merge(add func(run) error) (err error) {
	added, cuts := s.added, slices.Clone(s.dropped)
	slices.SortFunc(added, func(a, b run) int { return compareStarts(a.Extent, b.Extent) })
	for i, r := range added {
		if cuts = append(cuts, r.Extent); i > 0 && !endsBefore(added[i-1].Extent, r.Extent) {
			return fmt.Errorf("%w: a block was sent twice", ipc.ErrProtocol)
		}
	}
	slices.SortFunc(cuts, compareStarts)
	keep := func(kept run) (err error) {
		if kept.pack.number != s.next.pack.number {
			err = s.before.holds(kept)
		}
		for ; len(added) > 0 && compareStarts(added[0].Extent, kept.Extent) < 0 && err == nil; added = added[1:] {
			err = add(added[0])
		}
		return cmp.Or(err, add(kept))
	}
	err = s.base.each(func(r run) (err error) {
		for r.Start < r.End && err == nil {
			switch {
			case len(cuts) == 0 || endsBefore(r.Extent, cuts[0]):
				return keep(r)
			case endsBefore(cuts[0], r.Extent):
				cuts = cuts[1:]
			case r.Start < cuts[0].Start:
				err, r = keep(r.part(r.Start, cuts[0].Start)), r.part(cuts[0].Start, r.End)
			default:
				r = r.part(min(cuts[0].End, r.End), r.End)
			}
		}
		return err
	})
	for i := 0; i < len(added) && err == nil; i++ {
		err = add(added[i])
	}
	return err
}

// Commit makes the checkpoint, atomically and durably.
func (s *ChangeSet) Commit(summary wire.Summary) error {
	if err := s.finishPack(); err != nil {
		return err
	}
	return s.archive.writeIndex(indexName(s.next.pack.number), summary, s.room, s.merge)
}

// Close removes whatever was not committed.
func (s *ChangeSet) Close() {
	if s.pack != nil {
		s.pack.Close()
	}
	s.dropBase()
	_, _ = s.archive.sweep() // or the next one does
}
