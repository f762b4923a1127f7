package view

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/share/internal/memory"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

var errLags = fmt.Errorf("%w: the share was rolled back in part", ipc.ErrFreshness)

// staleAdvice is appended to the refusals that a member cannot end by adopting the share.
const staleAdvice = ".\n  Until then, reading needs --accept-stale, as in 'tfs share ls STORE --accept-stale'"

// seen returns the newest heads that this machine knows of.
func (s *Share) seen(id records.ShareID) (memory.Marks, error) {
	if !s.Mode.ProvesFreshness() {
		return nil, nil
	}
	marks, err := s.Memory.Seen(id)
	for slot, head := range s.heads {
		if err == nil && head.Sequence > marks[slot].Sequence {
			marks[slot] = head.Mark
		}
	}
	return marks, err
}

func (s *Share) remember() error {
	if s.isRemembered || s.Mode == sealedproto.ModeStale {
		return nil
	}
	marks := memory.Marks{}
	for slot, head := range s.heads {
		marks[slot] = head.Mark
	}
	err := s.Memory.Remember(s.id, marks, s.Mode == sealedproto.ModeAdopt)
	s.isRemembered = err == nil
	return err
}

// checkFreshness compares the heads with this machine's records, with each other, and with the clock. The owner's head
// has seen the heads of all writers, so its time vouches for their data too.
func (s *Share) checkFreshness(st *stored, seen memory.Marks) error {
	if !s.Mode.ProvesFreshness() {
		return nil
	}
	for slot, head := range st.heads {
		switch known := seen[slot]; {
		case head.Sequence < known.Sequence:
			return fmt.Errorf("%w: the share was rolled back: it holds version %d of %s, and this machine has seen version %d",
				ipc.ErrFreshness, head.Sequence, st.name(slot), known.Sequence)
		case head.HasForkedFrom(known):
			return fmt.Errorf("%w: the share has forked: version %d of %s does not follow from the version %d that this machine has seen",
				ipc.ErrFreshness, head.Sequence, st.name(slot), known.Sequence)
		}
		for _, dot := range head.Seen {
			if other := st.heads[dot.Writer]; other != nil && other.Sequence < dot.Sequence {
				return fmt.Errorf("%w: it holds version %d of %s, and %s has seen version %d.\n"+
					"  Unless a sync client is still delivering that version, %[3]s must run 'tfs share adopt STORE'"+staleAdvice,
					errLags, other.Sequence, st.name(dot.Writer), st.name(slot), dot.Sequence)
			}
		}
	}
	return s.checkAge(st)
}

func (s *Share) checkAge(st *stored) error {
	signed, terms := time.Unix(0, st.owner().Time), st.owner().Terms
	switch age := time.Since(signed); {
	case st.ignoresAge || !s.Mode.ProvesFreshness():
	case age < -terms.Skew:
		return fmt.Errorf("%w: the owner has signed the share at %s, which is in the future; check both clocks.\n"+
			"  If the owner's was ahead, the owner runs 'tfs share refresh STORE' once it is right"+staleAdvice, ipc.ErrFreshness, signed.UTC().Format(time.RFC3339))
	case age-terms.Skew > terms.MaxAge:
		return fmt.Errorf("%w: the share has expired: its owner has last signed it at %s, for %v, and must run 'tfs share refresh STORE'.\n"+
			"  On a machine that has never opened the share, the owner runs 'tfs share adopt STORE' instead"+staleAdvice,
			ipc.ErrFreshness, signed.UTC().Format(time.RFC3339), terms.MaxAge)
	}
	return nil
}

// adopt accepts the share as it is. A writer then commits, with a sequence above all that other members have seen of
// that writer.
func (s *Share) adopt() error {
	if err := s.refresh(); err != nil || s.heads[s.slot] == nil {
		return err
	}
	if err := s.noteLostCommits(); err != nil {
		return err
	}
	return s.commit(func() error { return nil })
}

// noteLostCommits handles an owner whose later commits a writer has seen. Another machine may have made those commits.
// So this machine skips every epoch so far, and the slots that the commits are likely to have used.
func (s *Share) noteLostCommits() error {
	const likelyMembers = 256
	isAhead := func(head *records.Head) bool { return head.Seen.Of(records.OwnerSlot) > s.owner().Sequence }
	if !s.isOwner() || !slices.ContainsFunc(slices.Collect(maps.Values(s.heads)), isAhead) {
		return nil
	}
	known, err := s.Memory.LastAttempt(s.id)
	if err != nil {
		return err
	}
	return s.Memory.NoteAttempt(s.id, memory.Attempt{
		Epoch: max(known.Epoch, records.Epoch(time.Now().UnixNano())), Members: max(known.Members, len(s.policy.Members)+likelyMembers),
	})
}
