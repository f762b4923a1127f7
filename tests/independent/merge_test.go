package independent

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"maps"
	"regexp"
	"slices"
)

// A vector has a sequence for each slot.
type vector map[uint64]uint64

func (d *decoder) vector() vector {
	v := vector{}
	for range d.varint() {
		slot := d.varint()
		v[slot] = d.varint()
	}
	return v
}

func (v vector) encode() []byte {
	encoded := binary.AppendUvarint(nil, uint64(len(v)))
	for _, slot := range slices.Sorted(maps.Keys(v)) {
		encoded = binary.AppendUvarint(binary.AppendUvarint(encoded, slot), v[slot])
	}
	return encoded
}

func (v vector) join(other vector) vector {
	joined := vector{}
	maps.Copy(joined, v)
	for slot, sequence := range other {
		joined[slot] = max(joined[slot], sequence)
	}
	return joined
}

func (v vector) covers(other vector) bool { return maps.Equal(v, v.join(other)) }

func (v vector) sharesCommitWith(other vector) bool {
	return slices.ContainsFunc(slices.Collect(maps.Keys(v)), func(slot uint64) bool { return v[slot] == other[slot] })
}

func (t timestamp) compare(other timestamp) int {
	return cmp.Or(cmp.Compare(t.seconds, other.seconds), cmp.Compare(t.nanoseconds, other.nanoseconds))
}

// A merge has what each side has seen.
type merge struct {
	ours, theirs vector
	isBelowMove  bool
}

func mergeRoots(roots []*entry) *entry {
	if len(roots) == 0 {
		return newDirectory()
	}
	merged := roots[0]
	for _, next := range roots[1:] {
		merge{ours: merged.summary, theirs: next.summary}.children(merged, next)
		merged.summary = merged.summary.join(next.summary)
	}
	return merged
}

func (e *entry) countAsMade(made vector) { e.made, e.summary = e.made.join(made), e.summary.join(made) }

func (e *entry) takeLaterAttributes(other *entry) {
	if other.changed.compare(e.changed) > 0 {
		e.mode, e.xattrs, e.accessed, e.modified, e.changed = other.mode, other.xattrs, other.accessed, other.modified, other.changed
	}
}

func (m merge) directories(ours, theirs *entry) *entry {
	switch {
	case m.ours.covers(theirs.summary):
		return ours
	case m.theirs.covers(ours.summary):
		return theirs
	case m.isBelowMove || !ours.made.sharesCommitWith(theirs.made):
		ours.passMadeDown(m.theirs)
		theirs.passMadeDown(m.ours)
	}
	setIf(m.theirs.covers(ours.made) && !m.ours.covers(theirs.made), &ours.created, theirs.created)
	m.isBelowMove = m.isBelowMove || !m.theirs.covers(ours.made) || !m.ours.covers(theirs.made)
	m.children(ours, theirs)
	ours.takeLaterAttributes(theirs)
	ours.made, ours.summary = ours.made.join(theirs.made), ours.summary.join(theirs.summary)
	return ours
}

func (e *entry) passMadeDown(seen vector) {
	if !seen.covers(e.made) {
		for _, child := range e.children {
			child.countAsMade(e.made)
		}
	}
}

func (m merge) children(ours, theirs *entry) {
	maps.DeleteFunc(ours.children, func(name string, e *entry) bool { return theirs.children[name] == nil && !e.pruneToNews(m.theirs) })
	losers := map[string]*entry{}
	for name, their := range theirs.children {
		if our := ours.children[name]; our != nil {
			ours.children[name], losers[name] = m.entries(our, their)
		} else if their.pruneToNews(m.ours) {
			ours.children[name] = their
		}
	}
	for _, name := range slices.Sorted(maps.Keys(losers)) {
		if losers[name] != nil {
			ours.keepAsConflict(name, losers[name], ours.children[name].summary)
		}
	}
}

// pruneToNews reports whether anything of e is left.
func (e *entry) pruneToNews(seen vector) bool {
	if !seen.covers(e.made) {
		return true
	}
	maps.DeleteFunc(e.children, func(_ string, child *entry) bool { return !child.pruneToNews(seen) })
	return len(e.children) > 0
}

func (m merge) entries(ours, theirs *entry) (winner, loser *entry) {
	if ours.isDirectory() && theirs.isDirectory() {
		return m.directories(ours, theirs), nil
	}
	oursIsNew, theirsIsNew := ours.pruneToNews(m.theirs), theirs.pruneToNews(m.ours)
	alike := ours.kind() == theirs.kind() && ours.size == theirs.size
	switch {
	case alike && maps.Equal(ours.made, theirs.made) && ours.isSameVersion(theirs):
		setIf(theirs.content.epoch > ours.content.epoch, &ours, theirs)
		return ours, nil
	case theirsIsNew && !oursIsNew:
		return theirs, nil
	case alike && ours.content == theirs.content && ours.target == theirs.target:
		if theirsIsNew {
			ours.takeLaterAttributes(theirs)
			ours.countAsMade(theirs.made)
		}
		return ours, nil
	case oursIsNew && !theirsIsNew:
		return ours, nil
	case ours.prevailsOver(theirs):
		return ours, theirs
	}
	return theirs, ours
}

func (e *entry) isSameVersion(other *entry) bool {
	return e.created == other.created && e.changed == other.changed && e.target == other.target &&
		(e.content == other.content || e.content.key != other.content.key && e.modified == other.modified)
}

func (e *entry) prevailsOver(other *entry) bool {
	if e.isDirectory() != other.isDirectory() {
		return e.isDirectory()
	}
	return cmp.Or(e.modified.compare(other.modified), bytes.Compare(e.made.encode(), other.made.encode())) > 0
}

var conflictSuffix = regexp.MustCompile(`\.conflict-[0-9a-f]{8}$`)

func (e *entry) keepAsConflict(name string, loser *entry, winnerSummary vector) {
	base := conflictSuffix.ReplaceAllString(name, "")
	for sum := hash(loser.made.encode()); ; sum = hash(sum) {
		suffix := fmt.Sprintf(".conflict-%x", sum[:4])
		name = base[:min(len(base), 255-len(suffix))] + suffix
		switch taken := e.children[name]; {
		case taken == nil:
			loser.countAsMade(winnerSummary)
			e.children[name] = loser
			return
		case !loser.isDirectory() && taken.content == loser.content && taken.size == loser.size:
			return
		}
	}
}
