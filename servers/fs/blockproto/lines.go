package blockproto

import (
	"bytes"

	"github.com/trustedfs/trustedfs/ipc"
)

// The calls of a block server whose store has no head, and may hold several lines of commits. They take the place of
// [OpLoad], [OpResume], [OpCommit] and [OpCheckpoint]. The block server proposes a state, and the fs server still judges it.
const (
	// OpHasLines succeeds if the block server has these calls. It does not look at the store. Empty → Empty.
	OpHasLines = 18 | ipc.NeedsRead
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

// A Label names a commit. Its writer is the session's, and each is higher than that of the commit before.
type Label struct {
	Writer   [16]byte
	Sequence uint64
}

// Covers reports whether l is other, or a later label of the same writer.
func (l Label) Covers(other Label) bool {
	return l.Writer == other.Writer && l.Sequence >= other.Sequence
}

// Wire implements [ipc.Message].
func (l *Label) Wire(c *ipc.Codec) {
	c.Array(l.Writer[:])
	ipc.Number(c, &l.Sequence)
}

// A Choice says which state an opening is to present. If the store has none such, it presents
// its newest. Of several, it prefers those that lack the fewest files.
type Choice uint8

// The choices.
const (
	// Newest is the newest state that descends from the wanted one.
	Newest Choice = iota
	// Exact is the wanted state itself.
	Exact
	// Resumed is for a successor: the wanted state, or else a later commit of the session whose answer was lost.
	Resumed
)

// An Opening asks for one state of the store.
type Opening struct {
	LoadRequest
	Key    LayoutKey
	Wanted Label // zero if nothing is known
	Choice Choice
	// GivesUpOthers has the next checkpoint give up other commits for good: all for an [Exact] choice, and else this machine's.
	GivesUpOthers bool
	// AcceptsLoss allows commits although they give up what lies in missing files, which may yet arrive.
	AcceptsLoss bool
	// IsDraft has the session's commits count for no other session, up to the checkpoint that absorbs other lines.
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

const openingMagic = "tfs-opening\x00"

// Offer puts o into the window before an [OpLoad], so that it gets past a task in between that knows only that call.
func (o *Opening) Offer(window []byte) {
	encoded := ipc.Marshal(o)
	copy(window, append(append([]byte(openingMagic), byte(len(encoded))), encoded...))
}

// Offered returns what [Opening.Offer] has put into a window for this request, or else an opening with no key.
func Offered(window []byte, request LoadRequest) Opening {
	var offered Opening
	rest, isOffered := bytes.CutPrefix(window, []byte(openingMagic))
	if isOffered && ipc.Unmarshal(bytes.Clone(rest[1:][:rest[0]]), &offered) == nil && offered.LoadRequest == request {
		return offered
	}
	return Opening{LoadRequest: request}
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
	// Incomplete is the newest of those that could be opened as it is, or zero.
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

// Advice is the block server's wish for the next commit.
type Advice struct {
	WantsCheckpoint bool // since only that frees space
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
	// SetsSnapshots has all snapshots removed but these. One that is higher than all before is this checkpoint.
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
