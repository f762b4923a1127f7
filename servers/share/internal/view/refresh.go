package view

import (
	"cmp"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// Refresh commits even if nothing has changed. The owner's head then has the time, and any new terms.
func (s *Share) Refresh(terms shareproto.Terms) error {
	return s.update(volume.Place{}, alwaysAdmitted, func() error {
		if (terms.MaxAge > 0 || terms.Skew >= 0) && !s.isOwner() {
			return ipc.Explain(ipc.ErrDenied, "only the share's owner can set its terms")
		}
		return s.commitMerged(func(head *records.Head) {
			if head.Terms.MaxAge = cmp.Or(max(terms.MaxAge, 0), head.Terms.MaxAge); terms.Skew >= 0 {
				head.Terms.Skew = terms.Skew
			}
		})
	})
}

// commitMerged stores what this member has merged, under a head that edit has changed.
func (s *Share) commitMerged(edit func(*records.Head)) error {
	return s.commit(func() error {
		if s.heads[s.slot] == nil {
			return errNotWritable
		}
		s.heads[s.slot] = new(*s.heads[s.slot])
		edit(s.heads[s.slot])
		for _, z := range s.zones {
			if s.lacksOwnState(z) {
				z.holder.markDirty()
			}
		}
		s.isRenewalDue, s.isCatchingUp = s.isOwner(), s.isOwner()
		return nil
	})
}

// lacksOwnState reports whether this member has merged something into z that it has not stored. That holds for the
// owner after anybody else's commit: the owner's state must stay whole, since --discard falls back on it.
func (s *Share) lacksOwnState(z *zone) bool {
	return z.Signer != nil && z.holder.unsaved || s.isOwner() && z.holder.Made.Of(s.slot) == 0
}

// catchUp merges what has been committed since [Share.Refresh], and commits only if it must.
func (s *Share) catchUp() error {
	if err := s.refresh(); err != nil || !s.isDirty() && !slices.ContainsFunc(s.zones, s.lacksOwnState) {
		return err
	}
	return s.commitMerged(func(*records.Head) {})
}
