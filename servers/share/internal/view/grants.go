package view

import (
	"cmp"
	"fmt"
	"log"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/internal/identity"
	"github.com/trustedfs/trustedfs/servers/share/internal/memory"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// administer runs one of the owner's changes on the newest state, and commits it.
func (s *Share) administer(change *shareproto.Change, run func(inShare string) error) error {
	return s.update(volume.Place{}, alwaysAdmitted, func() error {
		if !s.isOwner() {
			return fmt.Errorf("%w: only the share's owner can grant and revoke", ipc.ErrDenied)
		}
		if slices.Contains(change.Keys, identity.Public(s.Key)) {
			return ipc.Explain(syscall.EINVAL, "the owner always has every right")
		}
		return s.commit(func() error {
			if err := run(strings.TrimSuffix(path.Join("/", change.Path), "/")); err != nil {
				return err
			}
			s.rebuildPolicy()
			return nil
		})
	})
}

func (s *Share) zoneAt(inShare string) *zone {
	if i := slices.IndexFunc(s.zones, func(z *zone) bool { return z.Path == inShare }); i >= 0 {
		return s.zones[i]
	}
	return nil
}

func checkGrantable(inShare string) error {
	_, name := split(inShare)
	if _, suffix := splitConflict(name); len(name) > shareproto.MaxGrantedName || suffix != "" {
		return volume.Limit(syscall.EINVAL, "a granted name can have at most 200 bytes, and cannot be that of a conflict")
	}
	return volume.CheckPath(inShare)
}

// Grant gives rights at a path and below.
func (s *Share) Grant(change *shareproto.Change) error {
	return s.administer(change, func(inShare string) (err error) {
		z, n := s.zoneAt(inShare), (*node)(nil)
		if z == nil {
			if n, err = s.at(inShare); err != nil {
				return fmt.Errorf("%s: %w", inShare, err)
			}
			if err := s.checkRoomForZone(n); err != nil {
				return err
			}
			// A merge may have left a file with the same key outside.
			if err := s.rekey(n, everyEpoch, failOn); err != nil {
				return err
			}
		}
		attempt := memory.Attempt{Epoch: s.policy.Epoch + 1, Members: len(s.policy.Members) + len(change.Keys)}
		if err := s.Memory.NoteAttempt(s.id, attempt); err != nil { // this must be durable before a keyring can reach the storage
			return err
		}
		members, granted, err := s.enrol(change.Keys)
		if err != nil {
			return err
		}
		if s.editPolicy().Members = members; z == nil {
			z = s.split(n)
		}
		z.Granted.Readers, z.Granted.Writers = z.Granted.Readers.Union(granted), z.Granted.Writers.Without(granted)
		if change.Write {
			z.Granted.Writers = z.Granted.Writers.Union(granted)
		} else if s.inherited(z).Writers.Contains(granted) {
			log.Printf("this read-only grant changes nothing, since a grant above %q already lets these members write", inShare)
		}
		return nil
	})
}

func (s *Share) checkRoomForZone(n *node) error {
	switch {
	case len(s.zones) >= shareproto.MaxGrantedPaths:
		return volume.Limit(syscall.ENOSPC, "a share can have grants at 2,048 paths")
	case n.Mode.Kind() == fsproto.KindSymlink:
		return volume.Limit(syscall.EINVAL, "a grant does not follow a symbolic link; name its target")
	}
	return checkGrantable(n.path())
}

func (s *Share) slots() map[shareproto.Fingerprint]cover.Slot {
	slots := map[shareproto.Fingerprint]cover.Slot{}
	for slot, member := range s.policy.Members {
		slots[member.Fingerprint] = cover.Slot(slot)
	}
	return slots
}

// enrol returns the members with any that are new, and the slots of keys. This is the only use of a member's public key.
func (s *Share) enrol(keys []shareproto.PublicKey) (members []records.Member, enrolled cover.Set, err error) {
	members, slots := slices.Clone(s.policy.Members), s.slots()
	for _, key := range keys {
		slot, isMember := slots[key.Fingerprint()]
		if !isMember {
			if len(members) == shareproto.MaxMembers {
				return nil, nil, volume.Limit(syscall.ENOSPC, "a share can have had 65,536 members")
			}
			slot = cover.Slot(len(members))
			keyring := records.Keyring{Path: s.keyring.Tree.Path(slot)}
			if slot == records.OwnerSlot {
				keyring.Tree = s.keyring.Tree
			}
			member := records.Member{Fingerprint: key.Fingerprint()}
			wrapped, err := identity.Wrap(ipc.Marshal(&keyring), key)
			if err != nil {
				return nil, nil, fmt.Errorf("%w: the key %v: %v", syscall.EINVAL, member.Fingerprint, err) //nolint:errorlint // it has no code
			}
			if member.Keys, err = s.packs.Put(nil, wrapped); err != nil {
				return nil, nil, err
			}
			members, slots[member.Fingerprint] = append(members, member), slot
		}
		enrolled = enrolled.Union(cover.SetOf(slot))
	}
	return members, enrolled, nil
}

// Revoke takes away all grants at a path and below.
func (s *Share) Revoke(change *shareproto.Change) error {
	return s.administer(change, func(inShare string) error {
		var revoked cover.Set
		slots := s.slots()
		for _, key := range change.Keys {
			slot, isMember := slots[key.Fingerprint()]
			if err := s.checkRevocable(inShare, slot, isMember); err != nil {
				return fmt.Errorf("%v: %w", key.Fingerprint(), err)
			}
			revoked = revoked.Union(cover.SetOf(slot))
		}
		for _, z := range s.zones {
			if isAtOrBelow(z.Path, inShare) {
				z.Granted = records.Rights{Readers: z.Granted.Readers.Without(revoked), Writers: z.Granted.Writers.Without(revoked)}
			}
		}
		return nil
	})
}

// checkRevocable refuses what would leave the member able to read there.
func (s *Share) checkRevocable(inShare string, slot cover.Slot, isMember bool) error {
	hasGrant := false
	for _, z := range s.zones {
		switch {
		case !isMember || !z.Granted.Readers.Has(slot):
		case isAtOrBelow(z.Path, inShare):
			hasGrant = true
		case isAtOrBelow(inShare, z.Path):
			return ipc.Explain(syscall.EINVAL, fmt.Sprintf("their grant at %q covers that path; revoke it there", cmp.Or(z.Path, "/")))
		}
	}
	if !hasGrant {
		return ipc.Explain(syscall.ENOENT, "they have no grant at that path or below")
	}
	return nil
}

// Grants returns one message's worth of grants, after skipping the given number.
func (s *Share) Grants(skipped shareproto.Count) (grants shareproto.Grants, err error) {
	room := ipc.MaxMessage / 2
	err = s.view(func() error {
		for _, z := range s.zones {
			for slot := range z.Granted.Readers.Without(cover.SetOf(records.OwnerSlot)).All() {
				if skipped > 0 {
					skipped--
				} else if room > 0 && int(slot) < len(s.policy.Members) {
					grants = append(grants, shareproto.Grant{Path: cmp.Or(z.Path, "/"), Member: s.policy.Members[slot].Fingerprint, Write: z.Granted.Writers.Has(slot)})
					room -= len(z.Path) + 40
				}
			}
		}
		return nil
	})
	return grants, err
}

// Status describes the share. It fails if the share has to be opened again.
func (s *Share) Status() (shareproto.Status, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	owner := s.owner()
	return shareproto.Status{Owner: owner.Signer.Fingerprint(), Caller: s.fingerprint(), Signed: owner.Time, Terms: owner.Terms, Moved: s.Storage.Moved()}, s.broken
}
