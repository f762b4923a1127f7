// Package backupproto is how the tfs command drives the backup client. That task holds a
// volume's credential and no key to its content, and reaches a server through a relay.
package backupproto

import (
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// What the client inherits, beside sealed memory.
const (
	ControlName = "control" // on which it serves the calls below
	RelayName   = "relay"   // a stream that does not block
)

// The calls. All but the first two need a connection.
const (
	// OpIdentity returns the volume's public credential. Empty → Key.
	OpIdentity = 1 | ipc.NeedsManage
	// OpProgress can be called while another call is under way. Empty → Progress.
	OpProgress = 2 | ipc.NeedsManage
	// OpConnect shakes hands. Connect → Greeting.
	OpConnect = 3 | ipc.NeedsManage
	// OpList returns the checkpoints after one, oldest first, as far as a message holds them. Number → Checkpoints.
	OpList = 4 | ipc.NeedsManage
	// OpPush makes a checkpoint. Push → Pushed.
	OpPush = 5 | ipc.NeedsManage
	// OpPrune keeps the last so many. Number → Number: how many were removed.
	OpPrune = 6 | ipc.NeedsManage
	// OpOpen picks a checkpoint, and returns a read-only block server of it. Number → FD.
	OpOpen = 7 | ipc.NeedsManage
	// OpFetch copies the checkpoint that was picked to the block server of an empty store. FD → Empty.
	// It goes on from where an earlier call for the same checkpoint has stopped.
	OpFetch = 8 | ipc.NeedsManage
	// OpRetain prunes. Retained → Number: how many were removed.
	OpRetain = 9 | ipc.NeedsManage
	// OpRedial takes a new stream in place of one that has ended, for OpConnect and OpOpen to follow. FD → Empty.
	OpRedial = 10 | ipc.NeedsManage
	// OpAwaitLoss returns once the connection is lost. From its first call on, reads of a checkpoint wait for OpRedial for some time. Empty → Empty.
	OpAwaitLoss = 11 | ipc.NeedsManage
)

// A Number names a checkpoint on one server, from 1, or counts some.
type Number uint32

// Wire implements [ipc.Message].
func (n *Number) Wire(c *ipc.Codec) { ipc.Number(c, n) }

// Retained is the checkpoints from one on, and some before it. The newest stays in any case.
type Retained struct {
	From   Number
	Others []Number
}

// Wire implements [ipc.Message].
func (r *Retained) Wire(c *ipc.Codec) {
	r.From.Wire(c)
	ipc.List(c, &r.Others, (*Number).Wire)
}

// Connect pins the server.
type Connect struct {
	Server     Key
	WantsQuote bool
	PCRs       keyproto.PCRs // that it should cover
	Patience   time.Duration // for each message
}

// Wire implements [ipc.Message].
func (m *Connect) Wire(c *ipc.Codec) {
	m.Server.Wire(c)
	c.Bool(&m.WantsQuote)
	m.PCRs.Wire(c)
	ipc.Number(c, &m.Patience)
}

// A Greeting holds the server's quote, if one was wanted, for the caller to check against Nonce.
type Greeting struct {
	Quote keyproto.Quote
	Nonce []byte // which only this connection has
}

// Wire implements [ipc.Message].
func (g *Greeting) Wire(c *ipc.Codec) {
	g.Quote.Wire(c)
	c.Bytes(&g.Nonce)
}

// A Checkpoint is one backup. The volume's key vouches for all of it but its size.
type Checkpoint struct {
	Number    Number
	IsDamaged bool // then nothing else is known
	Time      int64
	State     sealedproto.State
	Files     uint64
	Blocks    uint64
}

// Wire implements [ipc.Message].
func (k *Checkpoint) Wire(c *ipc.Codec) {
	k.Number.Wire(c)
	c.Bool(&k.IsDamaged)
	ipc.Number(c, &k.Time)
	k.State.Wire(c)
	ipc.Number(c, &k.Files)
	ipc.Number(c, &k.Blocks)
}

// Checkpoints is a list.
type Checkpoints []Checkpoint

// Wire implements [ipc.Message].
func (l *Checkpoints) Wire(c *ipc.Codec) { ipc.List(c, l, (*Checkpoint).Wire) }

// Push gives the client the capability to scan a volume.
type Push struct {
	Volume ipc.FD
	Above  Number // the highest that this machine has had from the server
	Full   bool   // build on no earlier checkpoint
}

// Wire implements [ipc.Message].
func (p *Push) Wire(c *ipc.Codec) {
	c.FD(&p.Volume)
	p.Above.Wire(c)
	c.Bool(&p.Full)
}

// Pushed describes a new checkpoint.
type Pushed struct {
	Checkpoint
	Base      Number // or 0
	SentBytes uint64 // on the wire
}

// Wire implements [ipc.Message].
func (p *Pushed) Wire(c *ipc.Codec) {
	p.Checkpoint.Wire(c)
	p.Base.Wire(c)
	ipc.Number(c, &p.SentBytes)
}

// Progress counts the bytes on the wire so far.
type Progress struct{ Sent, Received uint64 }

// Wire implements [ipc.Message].
func (p *Progress) Wire(c *ipc.Codec) {
	ipc.Number(c, &p.Sent)
	ipc.Number(c, &p.Received)
}
