package archive

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"slices"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/retention"
)

// A liveness has a bit for each block of a pack that some checkpoint needs.
type liveness [packBlocks / 64]uint64

func (l *liveness) has(block int) bool { return l[block/64]>>(block%64)&1 != 0 }

// before counts the live blocks before a block. The count is the block's place once the dead blocks are gone.
func (l *liveness) before(block int) (count int) {
	for i := 0; 64*i < block; i++ {
		count += bits.OnesCount64(l[i] << (64 - min(block-64*i, 64)))
	}
	return count
}

func (l *liveness) bytes() int64 { return int64(l.before(packBlocks)) * blockSize }

// A Policy says what pruning leaves. The newest checkpoint always stays.
type Policy struct {
	// Keeps selects the checkpoints to keep. It is given all of them, oldest first, with their recorded times or else
	// zero.
	Keeps func(numbers []backupproto.Number, times []time.Time) []bool
	// Quota is the most bytes that the checkpoints should take. While they take more, pruning frees every dead block.
	Quota uint64
	// MakesFit removes further checkpoints, the oldest first, until the rest fit the quota. It removes none for this
	// reason if not even the newest fits. It also removes checkpoints whose index is damaged, which would otherwise
	// stop all pruning.
	MakesFit bool
}

// KeepLast returns a [Policy.Keeps] that keeps the newest count checkpoints.
func KeepLast(count int) func([]backupproto.Number, []time.Time) []bool {
	return func(_ []backupproto.Number, times []time.Time) []bool {
		return retention.Rules{Last: count}.Keeps(times)
	}
}

// Prune removes checkpoints, and returns how many it has removed. Each remaining checkpoint stays whole after any step,
// and so does an unfinished one.
func (a Archive) Prune(policy Policy) (removed int, err error) {
	c, err := a.sweep(all)
	if err != nil || len(c.numbers) == 0 {
		return 0, err
	}
	times := make([]time.Time, len(c.numbers))
	for i, number := range c.numbers {
		if noted := c.times[number]; len(noted) > 0 {
			times[i] = time.Unix(slices.Max(noted), 0).UTC()
		}
	}
	var kept []backupproto.Number
	for i, isKept := range policy.Keeps(c.numbers, times) {
		if isKept || i == len(c.numbers)-1 {
			kept = append(kept, c.numbers[i])
		}
	}
	kept, err = a.selectKept(c, kept, policy) // this check comes first, since the checkpoints to remove may be the only whole ones
	for _, number := range c.numbers {
		if _, isKept := slices.BinarySearch(kept, number); !isKept && err == nil {
			if err = a.remove(indexName(number)); err == nil {
				removed++
			}
		}
	}
	if err != nil {
		return removed, err
	}
	return removed, a.freeSpace(policy.Quota)
}

// A marking is the blocks that some indexes need.
type marking struct {
	live  map[packID]*liveness
	bytes uint64 // of those blocks, and of the indexes
	// isShort has the packs that lack some of the needed blocks, and lack is the error that names one such pack.
	isShort map[packID]bool
	lack    error
}

func newMarking() *marking { return &marking{live: map[packID]*liveness{}, isShort: map[packID]bool{}} }

func (a Archive) mark(m *marking, c *contents, name string) error {
	x, err := a.openIndex(name)
	if err != nil {
		return err
	}
	m.bytes += charged(x.Size())
	return x.each(func(r run) error {
		if m.live[r.pack] == nil {
			m.live[r.pack] = new(liveness)
		}
		for l, block := m.live[r.pack], int(r.offset); block < int(r.offset)+r.blocks(); block++ {
			if !l.has(block) {
				l[block/64] |= 1 << (block % 64)
				m.bytes += blockSize
			}
		}
		if lack := c.holds(r); lack != nil {
			m.isShort[r.pack], m.lack = true, lack
		}
		return nil
	})
}

// selectKept narrows numbers down to the checkpoints that policy lets stay. It fails unless the newest checkpoint is
// whole.
func (a Archive) selectKept(c *contents, numbers []backupproto.Number, policy Policy) (kept []backupproto.Number, err error) {
	m, fitting := newMarking(), 0
	for _, number := range slices.Backward(numbers) {
		switch err := a.mark(m, c, indexName(number)); {
		case len(kept) == 0 && cmp.Or(err, m.lack) != nil:
			return nil, cmp.Or(err, m.lack)
		case policy.MakesFit && errors.Is(err, ipc.ErrIntegrity):
			continue
		case err != nil:
			return nil, err
		}
		if kept = append(kept, number); m.bytes <= policy.Quota {
			fitting++
		}
	}
	if policy.MakesFit && fitting > 0 {
		kept = kept[:fitting]
	}
	slices.Reverse(kept)
	return kept, nil
}

// IsFull reports whether the storage, or the volume's quota, has run out of room.
func IsFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// freeSpace removes dead packs, and then rewrites the packs that are mostly dead. If the storage is full, it takes
// smaller steps. To make room for the first step, it drops the reserve and then any unfinished checkpoint.
func (a Archive) freeSpace(quota uint64) error {
	defer a.RenewReserve()
	remedies := []func() error{a.dropReserve, a.DiscardUnfinished}
	for {
		freed, err := a.compactInRounds(quota)
		switch {
		case !IsFull(err):
			return err
		case freed > 0: // the last round was too large
		case len(remedies) == 0:
			return fmt.Errorf("%w, not even for the next pack that is to be rewritten", err)
		default:
			if err := remedies[0](); err != nil {
				return err
			}
			remedies = remedies[1:]
		}
	}
}

// compactInRounds rewrites packs, and returns how many. Each round rewrites twice as many as the last, in the room that
// the earlier rounds have freed.
func (a Archive) compactInRounds(quota uint64) (done int, err error) {
	c, indexes, m, err := a.markAll()
	if err != nil {
		return 0, err
	}
	live := m.live
	bytes, _ := c.bytes()
	dead := func(pack packID) int64 { return c.packs[pack] - live[pack].bytes() }
	var serial uint32
	var sparse, due []packID
	for pack, size := range c.packs {
		switch serial = max(serial, pack.serial); {
		case pack.number > c.newest():
		case live[pack] == nil:
			if bytes -= uint64(size); err == nil {
				err = a.remove(pack.name())
			}
		case dead(pack) > 0 && !m.isShort[pack]:
			sparse = append(sparse, pack)
		}
	}
	slices.SortFunc(sparse, func(a, b packID) int { // first the packs that free most for the room that they need
		return cmp.Or(cmp.Compare(dead(b)*c.packs[a], dead(a)*c.packs[b]), a.compare(b))
	})
	for _, pack := range sparse {
		if 2*dead(pack) >= c.packs[pack] || bytes > quota { // so at most half of the space is dead
			due, bytes = append(due, pack), bytes-uint64(dead(pack))
		}
	}
	for done < len(due) && err == nil {
		moved := map[packID]packID{}
		for _, pack := range due[done:min(2*done+1, len(due))] {
			serial++
			moved[pack] = packID{pack.number, serial}
		}
		if err = a.move(moved, indexes, live); err == nil {
			done += len(moved)
		}
	}
	return done, err
}

// markAll marks the blocks that any index needs. It also returns the names of the indexes, with the largest first.
func (a Archive) markAll() (c *contents, indexes []string, m *marking, err error) {
	c, err = a.sweep(all)
	m = newMarking()
	for i := 0; i < len(c.numbers) && err == nil; i++ {
		indexes = append(indexes, indexName(c.numbers[i]))
		err = a.mark(m, c, indexes[i])
	}
	if first, _ := c.unfinished(); first.serial > 0 && err == nil {
		indexes = append(indexes, first.withSuffix(partialSuffix))
		if err = a.mark(m, c, indexes[len(indexes)-1]); isLost(err) {
			if err = a.DiscardUnfinished(); err == nil {
				return a.markAll()
			}
		}
	}
	slices.SortFunc(indexes, func(a, b string) int { return cmp.Compare(c.sizes[b], c.sizes[a]) })
	return c, indexes, m, err
}

func (a Archive) move(moved map[packID]packID, indexes []string, live map[packID]*liveness) error {
	for from, to := range moved {
		if err := a.compact(from, to, live[from]); err != nil {
			return err
		}
	}
	for _, name := range indexes {
		if err := a.redirect(name, moved, live); err != nil {
			return err
		}
	}
	for pack := range moved {
		if err := a.remove(pack.name()); err != nil {
			return err
		}
	}
	return nil
}

func (a Archive) compact(from, to packID, live *liveness) error {
	source, err := a.open(from.name())
	if err != nil {
		return err
	}
	target, err := a.create(to.name())
	if err != nil {
		return err
	}
	defer target.Close()
	buffer := make([]byte, wire.MaxBlockBytes)
	var end int
	for start := 0; start < packBlocks; start = max(end, start+1) {
		for end = start; end < packBlocks && live.has(end) && (end-start)*blockSize < len(buffer); {
			end++
		}
		if part := buffer[:(end-start)*blockSize]; len(part) > 0 {
			if err := readFull(source, from.name(), part, int64(start)*blockSize); err != nil {
				return err
			}
			if _, err := target.Write(part); err != nil {
				return err
			}
		}
	}
	return target.Commit()
}

func (a Archive) redirect(name string, moved map[packID]packID, live map[packID]*liveness) error {
	x, err := a.openIndex(name)
	if err != nil {
		return err
	}
	isAffected := false
	if err := x.each(func(r run) error {
		_, isMoved := moved[r.pack]
		isAffected = isAffected || isMoved
		return nil
	}); err != nil || !isAffected {
		return err
	}
	return a.writeIndex(name, x.Summary, math.MaxUint64, func(add func(run) error) error {
		return x.each(func(r run) error {
			if to, isMoved := moved[r.pack]; isMoved {
				r.pack, r.offset = to, uint16(live[r.pack].before(int(r.offset)))
			}
			return add(r)
		})
	})
}
