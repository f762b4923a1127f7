package blockproto

import (
	"github.com/trustedfs/trustedfs/ipc"
)

// These are the calls of a block server whose store has no single head. Such a store may hold several lines, which are
// branches of the history of commits. The calls take the place of [OpLoad], [OpResume], [OpCommit] and [OpCheckpoint].
// The block server proposes a state, and the fs server still verifies it.
const (
	// OpOpen locks and opens the store, and changes nothing. Opening → Opened.
	OpOpen = 19 | ipc.NeedsRead
	// OpCommitAs is [OpCommit] under a label. LabelledCommit → Advice.
	OpCommitAs = 20 | ipc.NeedsWrite
	// OpCheckpointAs is [OpCheckpoint] under a label. LabelledCheckpoint → Advice.
	OpCheckpointAs = 21 | ipc.NeedsWrite
)

// Shared marks the provisional blocks on which many files depend, and which are worth storing twice.
const Shared = Provisional << 1

// A LayoutKey hides from the storage which blocks belong together. It opens no name and no content.
// A client that gives none stores its blocks without that protection, and cannot open a store that has it.
type LayoutKey [32]byte

// A Label names a commit. Its Writer is the session that made the commit, and its Sequence is higher than that of the
// commit before.
type Label struct {
	Writer   [16]byte
	Sequence uint64
}

// Wire implements [ipc.Message].
func (l *Label) Wire(c *ipc.Codec) {
	c.Array(l.Writer[:])
	ipc.Number(c, &l.Sequence)
}

// A Choice says which state the block server is to present. If the store has no such state, the block server presents
// the newest. Among several states, it prefers those that lack the fewest files.
type Choice uint8

// The choices.
const (
	// Newest is the newest state that descends from the wanted one.
	Newest Choice = iota
	// Exact is the wanted state itself.
	Exact
	// Resumed is for a block server that has replaced another. It selects the wanted state, or else a later commit of
	// the session whose answer was lost.
	Resumed
)

// An Opening asks for one state of the store.
type Opening struct {
	LoadRequest
	Key    LayoutKey
	Wanted Label // zero if nothing is known
	Choice Choice
	// GivesUpOthers makes the next checkpoint discard other commits for good: all others for an [Exact] choice, and
	// otherwise only this machine's.
	GivesUpOthers bool
	// AcceptsLoss allows commits even though they discard the content of missing files, which may yet arrive.
	AcceptsLoss bool
	// IsDraft hides the session's commits from all other sessions. The draft ends at the checkpoint that absorbs other
	// lines, or at a last checkpoint with another writer's label, which ends a restore.
	IsDraft bool
}

// Wire implements [ipc.Message].
func (o *Opening) Wire(c *ipc.Codec) {
	o.LoadRequest.Wire(c)
	c.Array(o.Key[:])
	o.Wanted.Wire(c)
	ipc.Number(c, &o.Choice)
	c.Bool(&o.GivesUpOthers)
	c.Bool(&o.AcceptsLoss)
	c.Bool(&o.IsDraft)
}

// MaxLines bounds the other lines that one reply names.
const MaxLines = 64

// Opened is the state that the store presents, and what else it holds.
type Opened struct {
	Loaded
	Last Label
	// Lines are the ends of other lines that have arrived. Each can be opened as [Exact].
	Lines []Label
	// IsArriving says that there are other commits of which files are missing.
	IsArriving bool
	// Incomplete is the newest of those commits that could be opened in spite of its missing files, or zero.
	Incomplete Label
	Advice
}

// Wire implements [ipc.Message].
func (o *Opened) Wire(c *ipc.Codec) {
	o.Loaded.Wire(c)
	o.Last.Wire(c)
	ipc.List(c, &o.Lines, (*Label).Wire)
	c.Bool(&o.IsArriving)
	o.Incomplete.Wire(c)
	o.Advice.Wire(c)
}

// Advice is what the block server recommends for the next commit.
type Advice struct {
	WantsCheckpoint bool // only a checkpoint frees space
}

// Wire implements [ipc.Message].
func (a *Advice) Wire(c *ipc.Codec) { c.Bool(&a.WantsCheckpoint) }

// A LabelledCommit is the request of [OpCommitAs].
type LabelledCommit struct {
	Commit
	Label Label
}

// Wire implements [ipc.Message].
func (m *LabelledCommit) Wire(c *ipc.Codec) {
	m.Commit.Wire(c)
	m.Label.Wire(c)
}

// A LabelledCheckpoint is the request of [OpCheckpointAs].
type LabelledCheckpoint struct {
	Checkpoint
	Label Label
	// SetsSnapshots makes the block server remove all snapshots except those in Snapshots. A number that is higher than
	// all earlier ones makes this checkpoint a snapshot.
	SetsSnapshots bool
	Snapshots     Snapshots
	Merge         Merge
}

// Wire implements [ipc.Message].
func (m *LabelledCheckpoint) Wire(c *ipc.Codec) {
	m.Checkpoint.Wire(c)
	m.Label.Wire(c)
	c.Bool(&m.SetsSnapshots)
	m.Snapshots.Wire(c)
	m.Merge.Wire(c)
}

// A Merge is the part of a [LabelledCheckpoint] that takes in other lines.
type Merge struct {
	// Imports are snapshots of the line From. They get the highest numbers among the checkpoint's snapshots, and the
	// number after them is used up too. A checkpoint with imports is itself no snapshot, and must follow another
	// checkpoint with no change between.
	From    Label
	Imports Snapshots
	// Absorbs lists the lines whose files are no longer needed. If it lists any, the checkpoint ends a draft.
	Absorbs []Label
}

// Wire implements [ipc.Message].
func (m *Merge) Wire(c *ipc.Codec) {
	m.From.Wire(c)
	m.Imports.Wire(c)
	ipc.List(c, &m.Absorbs, (*Label).Wire)
}

// A Machine is the number by which a volume knows a machine.
type Machine uint32

// A Snapshot is the number of a snapshot. Numbers rise from 1, and none is used twice.
type Snapshot uint32

// Wire implements [ipc.Message].
func (s *Snapshot) Wire(c *ipc.Codec) { ipc.Number(c, s) }

// Snapshots is a list in rising order.
type Snapshots []Snapshot

// Wire implements [ipc.Message].
func (l *Snapshots) Wire(c *ipc.Codec) {
	var before Snapshot
	ipc.List(c, l, func(s *Snapshot, c *ipc.Codec) {
		step := *s - before
		if step.Wire(c); *s != before+step { // encoding writes nothing
			*s = before + step
		}
		before = *s
	})
}
