package core

import (
	"fmt"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// maxHistory is how many writers a checkpoint names. The archive has the earlier ones.
const maxHistory = 128

// A history holds the last state of each recent writer, oldest first. A writer
// starts from one state and never forks, so this proves what a state descends from.
type history []fsproto.Writer

func (h history) latest() sealedproto.State { return h[len(h)-1].Last }

func (h *history) extend(state sealedproto.State) {
	switch n := len(*h); {
	case n == 0:
		*h = history{{Last: state}}
	case h.latest().Writer == state.Writer:
		(*h)[n-1].Last = state
	default:
		*h = append(*h, fsproto.Writer{Last: state, Parent: h.latest()})
	}
}

// advance returns the state of the next commit. Even a commit that fails uses up its sequence number, since the store
// may keep it.
func (h history) advance(hasChanges bool) sealedproto.State {
	w := &h[len(h)-1]
	if w.Last.Sequence++; hasChanges && !w.IsMerge() {
		w.ChangedAt = w.Last.Sequence
	}
	return w.Last
}

func (h history) covers(state sealedproto.State) bool {
	return slices.ContainsFunc(h, func(w fsproto.Writer) bool { return w.Last.Writer == state.Writer && w.Last.Sequence >= state.Sequence })
}

// check accepts the anchored state and what descends from it.
func (h history) check(anchor sealedproto.State) error {
	switch version := h.latest().Sequence; {
	case h.covers(anchor):
		return nil
	case version < anchor.Sequence:
		return fmt.Errorf("%w: the store was rolled back: it holds version %d, and this machine has seen version %d",
			ipc.ErrFreshness, version, anchor.Sequence)
	default:
		return fmt.Errorf("%w: the store has forked: it holds a version %d that does not follow from the version %d that this machine has seen",
			ipc.ErrFreshness, version, anchor.Sequence)
	}
}
