package archive

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"slices"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/objects"
)

// maxPending bounds the memory of one change set.
const maxPending = 128 << 10

var errQuota = ipc.Explain(syscall.EDQUOT, "the volume has used up its space there")

// A Quota bounds the bytes of a volume.
type Quota struct {
	Bytes uint64
	// IsOfNewest applies the quota to the new checkpoint alone, for a caller that will prune the others until all fit.
	IsOfNewest bool
}

// A ChangeSet is a checkpoint that is being received. Nothing of it counts before [ChangeSet.Commit].
type ChangeSet struct {
	archive  Archive
	start    wire.Start
	quota    Quota
	before   *contents
	room     uint64 // bytes
	base     *index // what the pending changes apply to, or nil
	merges   int    // how many merges have made a draft the base
	hasDraft bool   // the base is such a draft

	pack       objects.Draft // nil between packs
	next       run           // the place of the next block in the pack
	added      []run
	dropped    blockproto.Extents
	maxPending int
	maxLogs    uint32

	firstSerial uint32 // of the packs that this connection has brought
	log         changeLog
}

var errOutOfDate = ipc.Explain(syscall.EBUSY, "another command has just changed the volume's checkpoints; try again")

// Begin starts a checkpoint, and discards any unfinished one.
func (a Archive) Begin(start wire.Start, quota Quota) (*ChangeSet, error) {
	c, err := a.sweep(none)
	if err != nil {
		return nil, err
	}
	s, err := a.newChangeSet(c, start, quota)
	if err == nil && start.Base != 0 {
		s.base, err = a.openIndex(indexName(start.Base))
	}
	return s, err
}

func (a Archive) newChangeSet(c *contents, start wire.Start, quota Quota) (*ChangeSet, error) {
	switch {
	case start.Number <= c.newest() || start.Base != 0 && !slices.Contains(c.numbers, start.Base):
		return nil, errOutOfDate
	case start.Number-c.newest() > maxNumberGap:
		return nil, fmt.Errorf("%w: the number is too far ahead", ipc.ErrProtocol)
	case len(c.numbers) >= MaxCheckpoints:
		return nil, ipc.Explain(syscall.EDQUOT, fmt.Sprintf("a volume can have %d checkpoints", MaxCheckpoints))
	}
	committed, used := c.bytes()
	if !quota.IsOfNewest {
		used += committed
	}
	return &ChangeSet{
		archive: a, start: start, quota: quota, before: c, room: quota.Bytes - min(quota.Bytes, used),
		next: run{pack: packID{number: start.Number}}, maxPending: maxPending, maxLogs: maxLogs,
	}, nil
}

func (s *ChangeSet) takeRoom(bytes int) error {
	if uint64(bytes) > s.room {
		return errQuota
	}
	s.room -= uint64(bytes)
	return nil
}

// Add logs changes, whose extents must agree with their blocks.
func (s *ChangeSet) Add(found *fsproto.Found, blocks []byte) error {
	err := s.takeRoom(len(blocks))
	s.log.unsaved += uint64(len(blocks))
	if err == nil && (int(s.next.offset)+len(blocks)/blockSize > packBlocks || len(s.log.changes) > maxLog) {
		err = s.Save()
	}
	if err == nil && s.pack == nil && len(blocks) > 0 {
		s.pack, err = s.archive.create(s.next.pack.name())
	}
	if err == nil && len(blocks) > 0 {
		s.log.packSum = crc32.Update(s.log.packSum, castagnoli, blocks)
		_, err = s.pack.Write(blocks)
	}
	if err != nil {
		return err
	}
	s.log.add(found)
	return s.note(found)
}

// note records changes whose blocks come next in the pack.
func (s *ChangeSet) note(found *fsproto.Found) error {
	for _, s.next.Extent = range found.Blocks {
		s.added = append(s.added, s.next)
		s.next.offset += uint16(s.next.blocks())
	}
	if s.dropped = append(s.dropped, found.Dropped...); len(s.added)+len(s.dropped) >= s.maxPending {
		return s.mergeIntoDraft()
	}
	return nil
}

func (s *ChangeSet) commitPack() error {
	if s.pack == nil {
		return nil
	}
	pack := s.pack
	defer pack.Close()
	s.pack = nil
	return pack.Commit()
}

func (s *ChangeSet) beginNextPack() {
	s.next.pack.serial, s.next.offset, s.log.packSum = s.next.pack.serial+1, 0, 0
}

func (s *ChangeSet) mergeIntoDraft() error {
	name := fmt.Sprintf("%d-merge-%d%s", s.next.pack.number, s.merges, objects.DraftSuffix)
	if err := s.archive.writeIndex(name, wire.Summary{}, s.room, s.merge); err != nil {
		return err
	}
	draft, err := s.archive.openIndex(name)
	s.dropBase()
	s.base, s.hasDraft, s.merges, s.added, s.dropped = draft, true, s.merges+1, s.added[:0], s.dropped[:0]
	return err
}

func (s *ChangeSet) dropBase() {
	if s.base != nil && s.hasDraft {
		_ = s.archive.remove(s.base.name) // if this fails, the next sweep removes it
	}
	s.base, s.hasDraft = nil, false
}

// merge calls add for each run of the base with the pending changes applied, in order.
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
		if kept.pack.number != s.next.pack.number || kept.pack.serial < s.firstSerial {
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

// Commit makes the checkpoint, atomically and durably. It records the time now, unless now is zero.
func (s *ChangeSet) Commit(summary wire.Summary, now time.Time) error {
	err := s.commitPack()
	if err == nil && !now.IsZero() {
		err = s.archive.write(timeName(s.start.Number, now.Unix()), nil)
	}
	if err != nil {
		return err
	}
	footer := uint64(len(ipc.Marshal(&summary))) + blockSize
	room, left := s.room, s.quota.Bytes-min(s.quota.Bytes, footer)
	if s.quota.IsOfNewest { // what was sent may hold blocks that are no part of the checkpoint
		room = s.quota.Bytes
	}
	return s.archive.writeIndex(indexName(s.start.Number), summary, room, func(add func(run) error) error {
		return s.merge(func(r run) error {
			taken := uint64(r.blocks())*blockSize + runSize
			if taken > left {
				return errQuota
			}
			left -= taken
			return add(r)
		})
	})
}

// Close removes whatever was neither committed nor saved.
func (s *ChangeSet) Close() {
	if s.pack != nil {
		s.pack.Close()
	}
	s.dropBase()
	_, _ = s.archive.sweep(func(id packID) bool { return id.serial < s.log.savedUpTo }) // if this fails, the next sweep does the work
}
