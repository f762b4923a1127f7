package segments

import (
	"errors"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

const formatVersion = 2

// A Label is the fs server's name for a commit.
type Label = blockproto.Label

// maxHistory is four times what the fs server keeps.
const maxHistory = 512

// A history holds the last label of each recent writer, oldest first.
type history []Label

func (h history) covers(label Label) bool {
	return slices.ContainsFunc(h, func(l Label) bool { return l.Covers(label) })
}

// with returns a history that covers label. It does not change h.
func (h history) with(label Label) history {
	if h.covers(label) {
		return h
	}
	h = append(slices.DeleteFunc(slices.Clone(h), func(l Label) bool { return l.Writer == label.Writer }), label)
	return h[max(len(h)-maxHistory, 0):]
}

type changeKind uint8

// These numbers are stored.
const (
	written     changeKind = iota + 1
	provisional            // counts only for its session, and for that session's checkpoints
	discarded              // has no slot
	// A checkpoint makes the following kinds, and a replay of transactions leaves them out.
	relocated
	secondCopy
	indexPage // its extent is empty, and begins at the page's first key
	retained  // either copy of a block that only snapshots need
)

// A change says what some slots hold, or which blocks are not needed after the next checkpoint.
type change struct {
	kind changeKind
	blockproto.Extent
	order    uint64 // within its generation
	slot     index.Slot
	checksum uint32 // of all its blocks
	isShared bool   // it is one block, which is to be stored twice
}

func (c change) blocks() int { return int(c.End - c.Start) }

func (c *change) wire(codec *ipc.Codec) {
	ipc.Number(codec, &c.kind)
	c.Wire(codec)
	if ipc.Number(codec, &c.order); c.kind != discarded {
		ipc.Number(codec, &c.slot)
		ipc.Number(codec, &c.checksum)
		codec.Bool(&c.isShared)
	}
}

// isValid checks a change. The limit is the first slot of its record, and all slots of the change must lie before it.
func (c change) isValid(limit index.Slot) bool {
	switch {
	case c.kind < written || c.kind > retained || c.Start > c.End || c.End > blockproto.MaxPosition || (c.Start == c.End) != (c.kind == indexPage):
		return false
	case c.kind == discarded:
		return true
	}
	return c.slot < limit && c.blocks() <= int(limit-c.slot) && (!c.isShared || c.blocks() == 1)
}

// A reference leads to a commit.
type reference struct {
	label Label
	homes homes
}

func (r reference) isCheckpoint() bool { return r.homes[1] != name{} }

func (r *reference) wire(c *ipc.Codec) {
	r.label.Wire(c)
	r.homes.wire(c)
}

// A need is a prefix of another segment that a transaction depends on. That segment has the same writer.
type need struct {
	serial uint32
	slots  index.Slot
}

// A commit is a transaction or a checkpoint.
type commit struct {
	reference        // to itself
	time      int64  // in seconds since 1970
	payload   []byte // the fs server's transaction or checkpoint
	// isUnordered says that the storage shows only complete files, and may have stored this commit before the files that it needs.
	isUnordered bool
	isDraft     bool // see merge.go

	// Only a transaction has these fields.
	parent reference
	needs  []need

	// Only a checkpoint has these fields.
	table    table
	isRepeat bool // it only rearranges the previous checkpoint, and has the same label

	hasUnknownFlags bool // set by decoding
}

func (m *commit) wire(c *ipc.Codec) {
	m.reference.wire(c)
	ipc.Number(c, &m.time)
	m.wireFlags(c, &m.isUnordered, &m.isDraft)
	if c.Bytes(&m.payload); m.isCheckpoint() {
		m.table.wire(c)
		hasRetention := m.table.era > 0
		if m.wireFlags(c, &m.isRepeat, &hasRetention); hasRetention {
			m.table.retention.wire(c)
		}
		return
	}
	m.parent.wire(c)
	ipc.List(c, &m.needs, func(n *need, c *ipc.Codec) {
		ipc.Number(c, &n.serial)
		ipc.Number(c, &n.slots)
	})
}

// wireFlags encodes flags as the bits of one number. The first flag is the lowest bit.
func (m *commit) wireFlags(c *ipc.Codec, flags ...*bool) {
	var bits uint8
	for i, isSet := range flags {
		bits |= map[bool]uint8{true: 1 << i}[*isSet]
	}
	ipc.Number(c, &bits)
	for i, isSet := range flags {
		*isSet = bits&(1<<i) != 0
	}
	m.hasUnknownFlags = m.hasUnknownFlags || bits>>len(flags) != 0
}

// generation returns the generation of the files that follow the commit.
func (r reference) generation() generation {
	if r.isCheckpoint() {
		return r.homes[0].generation + 1
	}
	return r.homes[0].generation
}

// A record describes the slots since the previous record.
type record struct {
	changes []change
	commit  *commit // or nil

	start, end index.Slot // where it was read
}

// Wire implements [ipc.Message].
func (r *record) Wire(c *ipc.Codec) {
	ipc.List(c, &r.changes, (*change).wire)
	hasCommit := r.commit != nil
	if c.Bool(&hasCommit); hasCommit && r.commit == nil {
		r.commit = &commit{}
	}
	if hasCommit {
		r.commit.wire(c)
	}
}

func (r *record) encode() []byte { return ipc.Append([]byte{formatVersion}, r) }

var errMalformed = errors.New("a record is malformed")

// decode parses and checks a record. The field start must be set already.
func (r *record) decode(encoded []byte, file name) error {
	if len(encoded) > 0 && encoded[0] > formatVersion {
		return ipc.NewerFormat("the store", encoded[0], formatVersion)
	}
	if len(encoded) == 0 || encoded[0] != formatVersion || ipc.Unmarshal(encoded[1:], r) != nil ||
		slices.ContainsFunc(r.changes, func(c change) bool { return !c.isValid(r.start) }) {
		return errMalformed
	}
	switch m := r.commit; {
	case m == nil:
	case !slices.Contains(m.homes.all(), file) || m.hasUnknownFlags || len(m.payload) == 0 || len(m.payload) > blockproto.MaxTransaction:
		return errMalformed
	case m.isCheckpoint() && (m.homes[0].fileGroup != m.homes[1].fileGroup || !m.table.isValid(m.homes)):
		return errMalformed
	case !m.isCheckpoint() && (m.parent.generation() != m.generation() || m.parent.label.Sequence >= m.label.Sequence): // rising labels keep a chain free of cycles
		return errMalformed
	}
	return nil
}
