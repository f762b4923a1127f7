package view

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// tolerateDamage notes damage and returns nil, if the share is open for a check. Otherwise it returns err.
func (s *Share) tolerateDamage(inShare string, err error) error {
	if !s.ToleratesDamage || s.Mode.Writes() || !errors.Is(err, ipc.ErrIntegrity) {
		return err
	}
	if s.tolerated == nil {
		s.tolerated = map[shareproto.Damage]bool{}
	}
	s.tolerated[shareproto.Damage{Path: inShare, Cause: err.Error()}] = true
	return nil
}

// tolerateZoneDamage keeps what was merged of a zone before a failure, so that a check can reach the zones below it.
func (s *Share) tolerateZoneDamage(z *zone, failure error) error {
	if err := s.tolerateDamage(cmp.Or(z.Path, "/"), failure); err != nil || failure == nil {
		return err
	}
	if s.load(z.holder) != nil {
		z.holder.children = map[string]*node{}
	}
	if top := z.holder.children[""]; z.Path == "" && (top == nil || !top.IsDirectory()) {
		s.attach(z.holder, "", s.newImplicitDirectory())
	}
	return nil
}

// Check reads every member's keyring. It returns the damage in the keyrings, and in what opening the share has read.
func (s *Share) Check() (findings shareproto.Findings, err error) {
	err = s.view(func() error {
		damaged := slices.SortedFunc(maps.Keys(s.tolerated), func(a, b shareproto.Damage) int {
			return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Cause, b.Cause))
		})
		for slot, member := range s.policy.Members {
			err := s.packs.Get(nil, member.Keys, maxKeyring, func([]byte) error { return nil })
			if errors.Is(err, ipc.ErrIntegrity) {
				damaged = append(damaged, shareproto.Damage{Cause: fmt.Sprintf("the keyring of %s: %v", s.name(cover.Slot(slot)), err)})
			} else if err != nil {
				return err
			}
		}
		room := ipc.MaxMessage / 2
		for _, damage := range damaged {
			if room -= len(damage.Path) + len(damage.Cause) + 8; room > 0 {
				findings.Damaged = append(findings.Damaged, damage)
			} else {
				findings.Omitted++
			}
		}
		findings.Unreadable = uint64(len(s.policy.Zones) - len(s.zones))
		return nil
	})
	return findings, err
}
