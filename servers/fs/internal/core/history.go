package core

import (
	"fmt"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// maxHistory is how many writers a checkpoint names, and so how far another machine's anchor may lag behind.
const maxHistory = 128

// A history holds the last state of each recent writer, oldest first. A writer
// starts from one state and never forks, so this proves what a state descends from.
type history []sealedproto.State

func (h history) latest() sealedproto.State { return h[len(h)-1] }

func (h *history) extend(state sealedproto.State) {
	if n := len(*h); n > 0 && h.latest().Writer == state.Writer {
		(*h)[n-1] = state
	} else {
		*h = append(*h, state)
	}
}

// trim drops the oldest writers, but never the anchored one: any number of
// writers may commit and then fail or be killed before they have moved the anchor.
func (h *history) trim(anchor sealedproto.State) {
	excess := len(*h) - maxHistory
	*h = slices.DeleteFunc(*h, func(s sealedproto.State) bool {
		if s.Writer == anchor.Writer {
			return false
		}
		excess--
		return excess >= 0
	})
}

// advance names a commit. Even one that fails uses up its name, since the store may keep it.
func (h history) advance() sealedproto.State {
	h[len(h)-1].Sequence++
	return h.latest()
}

// check accepts the anchored state and what descends from it.
func (h history) check(anchor sealedproto.State) error {
	switch version := h.latest().Sequence; {
	case slices.ContainsFunc(h, func(s sealedproto.State) bool { return s.Writer == anchor.Writer && s.Sequence >= anchor.Sequence }):
		return nil
	case version < anchor.Sequence:
		return fmt.Errorf("%w: the store was rolled back: it holds version %d, and this machine has seen version %d",
			ipc.ErrFreshness, version, anchor.Sequence)
	default:
		return fmt.Errorf("%w: the store has forked: it holds a version %d that does not follow from the version %d that this machine has seen",
			ipc.ErrFreshness, version, anchor.Sequence)
	}
}
