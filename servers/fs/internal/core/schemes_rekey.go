//go:build !minimal

package core

import (
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

// A file whose counters have become fragmented is written again under a new series, in which all counters start at 1.
// These are ordinary writes, so a crash or another writer does no harm.

const (
	// A file counts as fragmented beyond this many breaks between neighbouring counters. One write makes at most two
	// breaks, which bounds what rekeying adds to the user's own writes.
	toleratedBreaks = 16
	leavesPerBreak  = 8

	maxFragmented = 1024     // files that wait
	rekeyStep     = 64       // leaves, which the smallest cache can hold
	rekeyRound    = 16 << 10 // leaves, after which commits and a shutdown get their turn
)

// breaksAt counts the neighbours of s whose counters would differ from link.
func breaksAt(s slot, link crypt.Link) (breaks int64) {
	if _, isCounter := link.Counter(); !isCounter || s.parent.Level == 0 {
		return 0
	}
	for index := max(s.index-1, 0); index < min(s.index+2, fanOut); index++ {
		other := slot{s.parent, index}.link()
		if _, isCounter := other.Counter(); isCounter && index != s.index && *other != link {
			breaks++
		}
	}
	return breaks
}

// countBreaks updates the file's count of breaks. Call it before the leaf's slot gets link, under the volume's lock.
// The inode need not be marked dirty, because it is stored once the new link reaches it.
func (v *Volume) countBreaks(leaf *block, link crypt.Link) {
	change := breaksAt(leaf.home, link) - breaksAt(leaf.home, *leaf.home.link())
	if change == 0 {
		return
	}
	home := leaf.home
	for home.parent.content {
		home = home.parent.home
	}
	var in inode
	raw := home.parent.data[home.index*inodeSize:]
	in.decode(raw)
	in.breaks = uint32(max(int64(in.breaks)+change, 0))
	in.encode(raw)
	_, waits := v.fragmented[leaf.File]
	if uint64(in.breaks) > toleratedBreaks+blocksIn(in.Size)/leavesPerBreak && !waits && len(v.fragmented) < maxFragmented {
		v.fragmented[leaf.File] = 0
	}
}

// rekey works for one round on the fragmented files, and reports whether it has done any work.
func (v *Volume) rekey() (worked bool) {
	if _, found := v.nextFragmented(); !found || !v.hasRoomToRekey() {
		return false
	}
	for budget := rekeyRound; budget > 0; worked = true {
		file, found := v.nextFragmented()
		if !found {
			break
		}
		rewritten := 0
		if err := v.update(func(t *tx) (err error) {
			rewritten, err = t.rekeySome(file)
			return err
		}); err != nil { // the file stays as good as it was, and a reader will be told of any damage
			v.mu.Lock()
			delete(v.fragmented, file)
			v.mu.Unlock()
		}
		budget -= max(rewritten, 1)
	}
	return worked
}

// hasRoomToRekey keeps leaves that cannot be stored from standing in the way of the user's own commits.
func (v *Volume) hasRoomToRekey() bool {
	space, err := v.store.Space()
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.committed == v.changed && (err != nil || space.Total == 0 || space.Free > 4*rekeyRound) // not every store knows its size
}

func (v *Volume) nextFragmented() (file fsproto.FileNumber, found bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for waiting := range v.fragmented {
		if !found || waiting < file {
			file, found = waiting, true
		}
	}
	return file, found
}

// rekeySome marks the file's next leaves to be written again, unless their node has only one counter.
func (t *tx) rekeySome(file fsproto.FileNumber) (int, error) {
	v, first := t.v, t.v.fragmented[file]
	in, err := t.regularFile(file)
	if err != nil {
		return 0, err
	}
	if first >= blocksIn(in.Size) {
		t.change(in)
		in.breaks = 0 // holes and crashes leave the count too high
		t.onCommit = append(t.onCommit, func() { delete(v.fragmented, file) })
		return 0, nil
	}
	s, level, err := t.descend(in, first, false)
	if err != nil {
		return 0, err
	}
	next := (first/span(max(level, 1)) + 1) * span(max(level, 1))
	var leaves []*block
	if level == 0 && hasSeveralCounters(s.parent) {
		next = min(first+rekeyStep, next)
		if leaves, err = t.countedLeaves(in, s, first, next); err != nil {
			return 0, err
		}
	}
	t.onCommit = append(t.onCommit, func() {
		if v.fragmented[file] = next; first == 0 {
			v.counters.endSeries(file)
		}
		for _, leaf := range leaves {
			leaf.dropBehind = true
			v.cache.markDirty(leaf)
			v.noteChange()
		}
	})
	return len(leaves), nil
}

func hasSeveralCounters(node *block) bool {
	var seen crypt.Counter
	for index := 0; node.Level > 0 && index < fanOut; index++ {
		if counter, isCounter := (slot{node, index}).link().Counter(); isCounter && seen.Writes > 0 && counter != seen {
			return true
		} else if isCounter {
			seen = counter
		}
	}
	return false
}

// countedLeaves returns the leaves from first up to end that have counters. The slot of the first leaf is s.
func (t *tx) countedLeaves(in *inode, s slot, first, end uint64) (leaves []*block, failure error) {
	for index := first; index < end; index, s.index = index+1, s.index+1 {
		if _, isCounter := s.link().Counter(); !isCounter {
			continue
		}
		leaf, err := t.child(s, in, in.address(0, index))
		if leaves = append(leaves, leaf); err != nil {
			failure = err // go on, to fetch all that is missing at once
		}
	}
	return leaves, failure
}
