// Package backupproto is the protocol through which the tfs command drives the backup client. The client holds a
// volume's credential but no key to its content, and reaches a server through an untrusted relay.
//
// The command and the client trust each other. Of this module, the package may import only ipc, keyproto and
// sealedproto.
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
	// OpConnect makes the handshake with the server. Connect → Greeting.
	OpConnect = 3 | ipc.NeedsManage
	// OpList returns the checkpoints after a given one, oldest first, as many as fit a message. Number → Checkpoints.
	OpList = 4 | ipc.NeedsManage
	// OpPush makes a checkpoint. Push → Pushed.
	OpPush = 5 | ipc.NeedsManage
	// OpPrune keeps the given number of newest checkpoints. Number → Number: how many were removed.
	OpPrune = 6 | ipc.NeedsManage
	// OpOpen picks a checkpoint, and returns a read-only block server of it. Number → FD.
	OpOpen = 7 | ipc.NeedsManage
	// OpFetch copies the checkpoint that was picked to the block server of an empty store. FD → Empty.
	// It goes on from where an earlier call for the same checkpoint has stopped.
	OpFetch = 8 | ipc.NeedsManage
	// OpRetain removes all checkpoints but the given ones. Retained → Number: how many were removed.
	OpRetain = 9 | ipc.NeedsManage
	// OpRedial replaces a stream that has ended. The caller then repeats OpConnect and OpOpen. FD → Empty.
	OpRedial = 10 | ipc.NeedsManage
	// OpAwaitLoss returns once the connection is lost. From its first call on, reads of a checkpoint wait for OpRedial for some time. Empty → Empty.
	OpAwaitLoss = 11 | ipc.NeedsManage
)

// A Number names a checkpoint on one server, from 1 on, or is a count of checkpoints.
type Number uint32

// Wire implements [ipc.Message].
func (n *Number) Wire(c *ipc.Codec) { ipc.Number(c, n) }

// Retained selects the checkpoints from From on, and the earlier ones in Others. The newest checkpoint stays in any
// case.
type Retained struct {
	From   Number
	Others []Number
}

// Wire implements [ipc.Message].
func (r *Retained) Wire(c *ipc.Codec) {
	r.From.Wire(c)
	ipc.List(c, &r.Others, (*Number).Wire)
}

// Connect is the request of [OpConnect]. It pins the server's key.
type Connect struct {
	Server     Key
	WantsQuote bool
	PCRs       keyproto.PCRs // the PCRs that the quote should cover
	Patience   time.Duration // the timeout for each message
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
	Nonce []byte // unique to this connection
}

// Wire implements [ipc.Message].
func (g *Greeting) Wire(c *ipc.Codec) {
	g.Quote.Wire(c)
	c.Bytes(&g.Nonce)
}

// A Checkpoint is one backup. The volume's key authenticates all fields but Blocks.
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

// Checkpoints is a list of checkpoints.
type Checkpoints []Checkpoint

// Wire implements [ipc.Message].
func (l *Checkpoints) Wire(c *ipc.Codec) { ipc.List(c, l, (*Checkpoint).Wire) }

// Push gives the client the capability to scan a volume.
type Push struct {
	Volume ipc.FD
	Above  Number // the highest number that this machine has seen on the server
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
	Base      Number // the checkpoint that it builds on, or 0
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
