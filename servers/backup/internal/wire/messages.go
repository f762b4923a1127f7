// Package wire is the protocol between a backup client and its server. docs/backup.md specifies it.
//
// Both ends trust this package to authenticate the peer and to bound every frame. The network is hostile, and so are
// the peer's frames. Of this module, it may import only ipc and the protocols.
package wire

import (
	"crypto/sha256"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

// Version is the version of the protocol.
const Version = 1

// A Kind says what a frame is.
type Kind uint8

// The kinds. The comments show what the client sends, and what the server answers unless it is [Failed].
const (
	Done   Kind = iota + 1 // from the server; what it holds depends on the request
	Failed                 // from the server: a Failure, after which it hangs up

	Greet   // Hello → Done: Hello
	Prove   // keyproto.Quote, empty unless one was wanted → Done
	Ping    // → Done
	List    // → Listed: Entry, for each checkpoint, oldest first; then Done
	Listed  //
	Begin   // Start → Done
	Changes // fsproto.Found and its blocks → nothing
	Finish  // Summary → Done: the Digest of all frames from Begin on
	Commit  // → Done, once it is durable
	Prune   // backupproto.Number to keep → Done: the number removed
	Open    // backupproto.Number → Done: Summary
	Read    // blockproto.Extents → Done, and their blocks
	Fetch   // → Changes, for all of the checkpoint; then Done

	// These need [Conn.IsExtended]. Prove is then answered with Terms, and a Ping inside a change set with nothing.
	Pending   // → Done: the Token of a change set that was cut short, or an empty one
	Resume    // Resumption → Done. It takes the place of Begin.
	Reach     // Progress → nothing; if the Progress asks to save, Done once all so far is durable
	Abandon   // ends a change set and the connection, and gives up what is not durable yet
	Retain    // backupproto.Retained → Done: the number removed
	FetchPart // Part → Changes, for as many of those blocks as there are; then Done
)

// Terms are the limits that the server announces.
type Terms struct{ Idle time.Duration }

// Wire implements [ipc.Message].
func (t *Terms) Wire(c *ipc.Codec) { ipc.Number(c, &t.Idle) }

// A Token tells a client how far its change set had come. The server does not understand it. [MaxLabel] bounds it.
type Token []byte

// Wire implements [ipc.Message].
func (t *Token) Wire(c *ipc.Codec) { c.Bytes((*[]byte)(t)) }

// A Resumption resumes a change set, as it was when the server was given Token.
type Resumption struct {
	Start
	Token Token
}

// Wire implements [ipc.Message].
func (r *Resumption) Wire(c *ipc.Codec) {
	r.Start.Wire(c)
	r.Token.Wire(c)
}

// Progress describes all changes so far. The first Progress comes before any change.
type Progress struct {
	Token Token
	Save  bool
}

// Wire implements [ipc.Message].
func (p *Progress) Wire(c *ipc.Codec) {
	p.Token.Wire(c)
	c.Bool(&p.Save)
}

// A Part is so many blocks of a checkpoint, in order, from a position on.
type Part struct {
	Container blockproto.Container
	Position  blockproto.Position
	Blocks    uint64
}

// Wire implements [ipc.Message].
func (p *Part) Wire(c *ipc.Codec) {
	ipc.Number(c, &p.Container)
	ipc.Number(c, &p.Position)
	ipc.Number(c, &p.Blocks)
}

// A Failure is an error of the server.
type Failure struct{ Err error }

// Wire implements [ipc.Message].
func (f *Failure) Wire(c *ipc.Codec) { c.Error(&f.Err) }

// Hello is the first message of each side.
type Hello struct {
	Version    uint32
	WantsQuote bool
	PCRs       keyproto.PCRs  // the PCRs that the quote should cover
	Quote      keyproto.Quote // from the server, if the client wants one
}

// Wire implements [ipc.Message].
func (h *Hello) Wire(c *ipc.Codec) {
	ipc.Number(c, &h.Version)
	c.Bool(&h.WantsQuote)
	h.PCRs.Wire(c)
	h.Quote.Wire(c)
}

// An Entry is a checkpoint in a list. Its label is empty if the server cannot read it.
type Entry struct {
	Number backupproto.Number
	Label  []byte
	Blocks uint64
}

// Wire implements [ipc.Message].
func (e *Entry) Wire(c *ipc.Codec) {
	e.Number.Wire(c)
	c.Bytes(&e.Label)
	ipc.Number(c, &e.Blocks)
}

// Start names a new checkpoint, and the one that it changes, or 0.
type Start struct{ Number, Base backupproto.Number }

// Wire implements [ipc.Message].
func (s *Start) Wire(c *ipc.Codec) {
	s.Number.Wire(c)
	s.Base.Wire(c)
}

// A Summary is all of a checkpoint but its blocks. The server understands none of it.
type Summary struct {
	Label         []byte
	Slots, Record blockproto.Record
}

// MaxLabel bounds a label, of which a list has many.
const MaxLabel = 512

// Wire implements [ipc.Message].
func (s *Summary) Wire(c *ipc.Codec) {
	c.Bytes(&s.Label)
	s.Slots.Wire(c)
	s.Record.Wire(c)
}

// A Digest is a SHA-256 hash.
type Digest [sha256.Size]byte

// Wire implements [ipc.Message].
func (d *Digest) Wire(c *ipc.Codec) { c.Array(d[:]) }

// SizeOf returns the bytes that extents take in a frame, or fails if they are not fit for one.
func SizeOf(extents blockproto.Extents) (bytes int, err error) {
	for _, e := range extents {
		if !IsValid(e) || e.End-e.Start > blockproto.BatchBlocks {
			return 0, malformed("an extent is empty, too long or out of range")
		}
		bytes += int(e.End-e.Start) * blockproto.BlockSize
	}
	if bytes > MaxBlockBytes {
		return 0, malformed("it names too many blocks")
	}
	return bytes, nil
}

// IsValid reports whether a store could hold e.
func IsValid(e blockproto.Extent) bool { return e.Start < e.End && e.End <= blockproto.MaxPosition }
