package independent

import (
	"cmp"
	"slices"
)

// A storeState is a checkpoint and a chain of transactions, each as the record that holds it.
type storeState struct {
	records  []record
	segments map[segmentName]*segment
}

func findStates(segments map[segmentName]*segment) (states []storeState) {
	children := map[commitReference][]record{}
	for _, s := range segments {
		for _, r := range s.records {
			if r.commit != nil {
				children[r.commit.parent] = append(children[r.commit.parent], r)
			}
		}
	}
	var extend func(chain []record, parent commitReference)
	extend = func(chain []record, parent commitReference) {
		for _, r := range children[parent] {
			longer := append(slices.Clip(chain), r)
			if isCutShort := len(chain) > 0 && slices.ContainsFunc(r.changes, slotChange.isDamaged); !isCutShort && !r.commit.isDraft {
				states = append(states, storeState{longer, segments})
			}
			extend(longer, r.commit.commitReference)
		}
	}
	extend(nil, commitReference{}) // checkpoints have no parent
	return states
}

func (s storeState) checkpoint() *commit    { return s.records[0].commit }
func (s storeState) transactions() []record { return s.records[1:] }
func (s storeState) last() *commit          { return s.records[len(s.records)-1].commit }

func (s storeState) covers(anchored state) bool {
	labels := slices.Clone(s.checkpoint().table.history)
	for _, r := range s.records {
		labels = append(labels, r.commit.label)
	}
	return slices.ContainsFunc(labels, anchored.isCoveredBy)
}

func (s storeState) isWhole() bool {
	var needs []need
	for _, row := range s.checkpoint().table.segments {
		if !row.isDead && !row.isMissing {
			needs = append(needs, row.need)
		}
	}
	for _, r := range s.transactions() {
		needs = append(needs, r.commit.needs...)
	}
	return !slices.ContainsFunc(needs, func(n need) bool { return s.segments[n.segment].slots() < n.slots })
}

// bestState may return one that does not cover the anchor, since only the volume can say that with authority.
func bestState(states []storeState, anchored state) storeState {
	rank := func(s storeState) []uint64 {
		return []uint64{oneIf(s.covers(anchored)), oneIf(s.isWhole()), s.last().label.sequence, s.last().homes[0].generation}
	}
	return slices.MaxFunc(states, func(a, b storeState) int { return slices.Compare(rank(a), rank(b)) })
}

func oneIf(condition bool) uint64 {
	if condition {
		return 1
	}
	return 0
}

// writes are those that the transactions need, in their order.
func (s storeState) writes() (writes []slotChange) {
	needed := map[segmentName]uint64{}
	for _, r := range s.transactions() {
		for _, n := range append([]need{{r.commit.homes[0], r.end}}, r.commit.needs...) {
			needed[n.segment] = max(needed[n.segment], n.slots)
		}
	}
	for name, segment := range s.segments {
		for _, r := range segment.records {
			if r.end <= needed[name] {
				writes = append(writes, r.changes...)
			}
		}
	}
	writes = slices.DeleteFunc(writes, func(c slotChange) bool { return c.kind != changeWrite })
	slices.SortFunc(writes, func(a, b slotChange) int { return cmp.Compare(a.order, b.order) })
	return writes
}
