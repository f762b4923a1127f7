//go:build !minimal

package fsproto

import "github.com/trustedfs/trustedfs/ipc"

// The calls about a volume's health.
const (
	// OpHealth never waits for the store. Empty → Health.
	OpHealth = 36 | ipc.NeedsManage
	// OpWatchHealth can be called once. Empty → FD: an eventfd that counts up when the health changes.
	OpWatchHealth = 37 | ipc.NeedsManage
	// OpAdmit waits and fails as a change would, and changes nothing. Empty → Empty.
	OpAdmit = 38 | ipc.NeedsWrite
	// OpDeclareBacklog lets a caching client say that it holds writes which it has acknowledged but not yet passed on.
	// Other clients' changes then wait, so that those writes overwrite nothing newer. The call never waits for the
	// store. Backlog → Empty.
	OpDeclareBacklog = 39 | ipc.NeedsWrite | ipc.NeedsManage
)

// A Backlog says whether a client holds acknowledged writes that it has not yet passed on.
type Backlog bool

// Wire implements [ipc.Message].
func (b *Backlog) Wire(c *ipc.Codec) { c.Bool((*bool)(b)) }

// A State says whether a volume can save changes.
type State uint8

// The states of a running volume.
const (
	Healthy State = iota
	// Waiting is a volume whose store is away, silent or full. It keeps what it has acknowledged, and goes on by itself.
	Waiting
	// Failed is a volume that will never commit again.
	Failed
)

func (s State) String() string { return [...]string{"healthy", "waiting", "failed"}[min(s, Failed)] }

// Health describes a running volume.
type Health struct {
	State State
	Cause error // nil for a healthy volume; it quotes the store
	// Blocks says that calls which need the store wait for it. If Blocks is false and the volume is not healthy, these
	// calls fail.
	Blocks bool

	Unsaved uint64 // changes that no commit covers
	SavedAt Time   // all earlier changes are durable
}

// Wire implements [ipc.Message].
func (h *Health) Wire(c *ipc.Codec) {
	ipc.Number(c, &h.State)
	c.Error(&h.Cause)
	c.Bool(&h.Blocks)
	ipc.Number(c, &h.Unsaved)
	h.SavedAt.Wire(c)
}
