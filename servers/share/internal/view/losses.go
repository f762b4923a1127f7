package view

import (
	"fmt"
	"path"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

// A commit can be stored although the storage reports a failure, and can come to nothing although it
// was stored: the owner may change the policy without having read it. No Sync may cover such a loss.

// An unconfirmedCommit is one whose head the storage has reported as not written.
type unconfirmedCommit struct {
	records.Mark
	zones []*zone
}

// recognizeUnconfirmed keeps a head that was written after all from being merged as a new state. The nodes are newer
// than that head, which would bring back what has since been moved or removed.
func (s *Share) recognizeUnconfirmed() {
	c, own := s.unconfirmed, s.heads[s.slot]
	if c == nil || own == nil || own.Mark != c.Mark && !slices.Contains(own.Earlier, c.Mark) {
		return
	}
	for _, z := range c.zones {
		z.holder.Summary = z.holder.Summary.Join(records.Vector{{Writer: s.slot, Sequence: c.Sequence}})
	}
	s.unconfirmed = nil
}

// checkPolicyStands runs after a commit, and checks that no revocation has overtaken the commit.
func (s *Share) checkPolicyStands() error {
	for s.isInDoubt {
		latest, err := s.readOwner([]records.ShareID{s.id})
		if err != nil {
			return err
		}
		if latest.owner().Policy == s.owner().Policy {
			s.isInDoubt = false
			return nil
		}
		if err = s.refresh(); len(s.zones) == 0 { // checkEnded has said whether the commit was in time
			return nil
		}
		if err == nil && s.isDirty() {
			err = s.save(s.policy)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// doubtUnreadCommits marks the commits that the owner has not read as in doubt. Call it before reading a new policy,
// since the reading may fail before it shows a revocation.
func (s *Share) doubtUnreadCommits() {
	s.isInDoubt = s.isInDoubt || slices.ContainsFunc(s.zones, func(z *zone) bool { return !s.hasOwnerRead(z) })
}

func (s *Share) hasOwnerRead(z *zone) bool {
	return s.isOwner() || s.owner().Seen.Of(s.slot) >= z.committed
}

// forgetReadCommits forgets the commits that the owner has read. It cannot wait for a revocation, after which the
// owner's heads no longer name this member.
func (s *Share) forgetReadCommits() {
	for _, z := range s.zones {
		if z.Signer != nil && !z.holder.dirty && s.hasOwnerRead(z) {
			z.committed = 0
		}
	}
}

// checkEnded notes any lost changes in a zone that this member can no longer use.
func (s *Share) checkEnded(z *zone) {
	if z.holder.dirty {
		s.noteLoss(z, "changes in %q were not saved, since the grant has ended")
	} else if !s.hasOwnerRead(z) {
		s.noteLoss(z, "the last changes in %q may be lost, since the grant has ended and nothing shows that the owner had read them")
	}
}

// checkKept notes any lost changes in a zone that is about to be read anew from states.
func (s *Share) checkKept(z *zone, states []state) {
	if z.Signer == nil && z.committed > 0 && !slices.ContainsFunc(states, func(st state) bool { return st.Summary.Of(s.slot) >= z.committed }) {
		s.noteLoss(z, "the last changes in %q are lost, since the right to write had ended before the owner read them")
	}
}

func (s *Share) noteLoss(z *zone, format string) {
	s.lost = fmt.Errorf("%w: %s", ipc.ErrDenied, fmt.Sprintf(format, path.Join("/", z.Path)))
}

// repeatVoidCommit marks a zone to be committed again if its last root has missed so many revocations that nobody reads
// it.
func (s *Share) repeatVoidCommit(z *zone) {
	if z.committed == 0 || z.Signer == nil || s.heads[s.slot] == nil {
		return
	}
	if slices.ContainsFunc(s.heads[s.slot].Roots, func(r records.Root) bool { return r.Zone == z.ID && z.keysFor(r.Epoch, s.slot) == nil }) {
		z.holder.markDirty()
	}
}
