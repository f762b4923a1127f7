package segments

import (
	"math"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
)

// A segment is what a line knows of one file.
type segment struct {
	id   index.SegmentID
	name name
	// The first slots of the file belong to the line. The rest, up to size, is known to hold no commit that matters.
	slots, size index.Slot
	live        int        // slots that the index leads to, or that hold its pages
	deadSince   generation // 0 while it may be needed

	isMissing bool // the file was too short when a writer last looked, and the line has gone on without it
	// isOrphaned says that the segment's session has made no checkpoint, so that only its plain writes and its discards count.
	isOrphaned bool
	// isUnclaimed says that no commit of the line lists the segment yet. This field is not stored.
	isUnclaimed bool
}

func (s *segment) garbage() int { return int(s.size) - s.live }

// A machine is a computer that has written to the store.
type machine struct {
	id       machineid.ID
	builtOn  generation // the generation of its last commit in this line, or 0, or forgotten
	lastSeen int64      // in seconds since 1970
}

// forgotten is later than any generation, so no removal waits for such a machine.
const forgotten generation = math.MaxUint32

// A table is a checkpoint's part of a line's state.
type table struct {
	root     index.Entry
	segments []segment // in the order of their IDs
	lastID   index.SegmentID
	history  history
	givenUp  history // labels of other lines
	machines []machine
	base     baseState
	credit   int // see [diskSpace]
	retention
}

func (t *table) wire(c *ipc.Codec) {
	var before writerID
	t.root.Wire(c)
	ipc.List(c, &t.segments, func(s *segment, c *ipc.Codec) {
		rest := s.size - s.slots
		ipc.Number(c, &s.id)
		s.name.wireAfter(c, before)
		ipc.Number(c, &s.slots)
		ipc.Number(c, &rest)
		ipc.Number(c, &s.live)
		ipc.Number(c, &s.deadSince)
		c.Bool(&s.isMissing)
		c.Bool(&s.isOrphaned)
		before, s.size = s.name.writer, s.slots+rest
	})
	ipc.Number(c, &t.lastID)
	ipc.List(c, &t.history, (*Label).Wire)
	ipc.List(c, &t.givenUp, (*Label).Wire)
	ipc.List(c, &t.machines, func(m *machine, c *ipc.Codec) {
		ipc.Number(c, &m.id)
		ipc.Number(c, &m.builtOn)
		ipc.Number(c, &m.lastSeen)
	})
	t.base.wire(c)
	ipc.Number(c, &t.credit)
}

func (t *table) isValid(in homes) bool {
	for _, home := range in {
		if !slices.ContainsFunc(t.segments, func(s segment) bool { return s.name == home }) {
			return false
		}
	}
	var last index.SegmentID
	return !slices.ContainsFunc(t.segments, func(s segment) bool {
		isInOrder := last < s.id && s.id <= t.lastID
		last = s.id
		return !isInOrder || s.size < s.slots || s.live < 0
	}) && t.lastID < index.Tombstone && t.retention.isValid()
}

// withMachine returns a copy of machines in which one machine is added or updated.
func withMachine(machines []machine, update machine) []machine {
	i := slices.IndexFunc(machines, func(m machine) bool { return m.id == update.id })
	if machines = slices.Clone(machines); i < 0 {
		return append(machines, update)
	}
	switch known := &machines[i]; {
	case known.builtOn == forgotten && update.lastSeen > known.lastSeen:
		known.builtOn = 0
	case update.builtOn == forgotten && update.lastSeen < known.lastSeen:
		update.builtOn = 0
	}
	machines[i].builtOn, machines[i].lastSeen = max(machines[i].builtOn, update.builtOn), max(machines[i].lastSeen, update.lastSeen)
	return machines
}
