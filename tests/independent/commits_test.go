package independent

type commitReference struct {
	label state
	homes [2]segmentName
}

func (d *decoder) commitReference() (r commitReference) {
	r.label, r.homes[0] = d.state(), d.segmentName(segmentName{})
	r.homes[1] = d.segmentName(r.homes[0])
	return r
}

func (r commitReference) isCheckpoint() bool { return r.homes[1] != segmentName{} }

// A need is the beginning of a segment that a transaction relies on.
type need struct {
	segment segmentName
	slots   uint64
}

type commit struct {
	commitReference
	isDraft bool
	sealed  []byte
	parent  commitReference // of a transaction
	needs   []need          // of a transaction
	table   table           // of a checkpoint
}

func (d *decoder) commit() *commit {
	c := &commit{commitReference: d.commitReference()}
	_, c.isDraft, c.sealed = d.varint(), d.varint()&2 != 0, d.bytes() // the time comes first
	if c.isCheckpoint() {
		if c.table = d.table(); d.varint()&2 != 0 {
			c.table.era, _, c.table.retiredRoot = d.varint(), list(d, (*decoder).varint), d.indexEntry(indexEntry{})
		}
		return c
	}
	c.parent = d.commitReference()
	c.needs = list(d, func(d *decoder) need {
		return need{segmentName{c.homes[0].generation, c.homes[0].writer, d.varint()}, d.varint()}
	})
	return c
}

type segmentID uint64

type tableRow struct {
	need
	isDead, isMissing bool
}

type table struct {
	root, retiredRoot                indexEntry
	era                              uint64
	segments                         map[segmentID]tableRow
	history                          []state
	baseDigest                       [16]byte
	usesBase, baseTransactionsFollow bool
}

func (d *decoder) table() table {
	t := table{root: d.indexEntry(indexEntry{}), segments: map[segmentID]tableRow{}}
	var row tableRow
	for range d.varint() {
		id := segmentID(d.varint())
		row.need = need{d.segmentName(row.segment), d.varint()}
		_, _ = d.varint(), d.varint() // the further slots, and those in use
		row.isDead, row.isMissing, _ = d.varint() != 0, d.flag(), d.flag()
		t.segments[id] = row
	}
	d.varint() // the last ID
	t.history, _ = list(d, (*decoder).state), list(d, (*decoder).state)
	for range 3 * d.varint() { // the machines
		d.varint()
	}
	t.baseDigest, t.usesBase, t.baseTransactionsFollow = [16]byte(d.take(16)), d.flag(), d.flag()
	_, _, _, _ = d.varint(), d.varint(), d.varint(), d.varint() // how far the base is moved, and the credit
	return t
}
