package view

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"log"
	"slices"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/internal/identity"
	"github.com/trustedfs/trustedfs/servers/share/internal/memory"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// maxEarlierKeys is how many revocations a writer's commit may have missed, and still count.
const maxEarlierKeys = 8

func (s *Share) create() error {
	_, err := s.Storage.ReadSmall(headName(s.policy.Area(records.OwnerSlot)))
	if !errors.Is(err, syscall.ENOENT) {
		return cmp.Or(err, ipc.Explain(syscall.EEXIST, "there is a share here already"))
	}
	head := &records.Head{Signer: identity.Public(s.Key), Terms: s.Terms}
	_, _ = rand.Read(head.Nonce[:]) // never fails
	s.stored = stored{
		id: records.IDOf(head.Signer, head.Nonce), heads: map[cover.Slot]*records.Head{records.OwnerSlot: head},
		policy: &records.Policy{}, keyring: &records.Keyring{Tree: cover.Tree(cover.NewKey())}, ignoresAge: true,
	}
	members, owner, err := s.enrol([]shareproto.PublicKey{head.Signer})
	if err != nil {
		return err
	}
	s.editPolicy().Members = members
	top := s.addZone("")
	top.Granted, top.Since = records.Rights{Readers: owner, Writers: owner}, top.Epoch
	top.holder.children[""] = s.newImplicitDirectory()
	top.holder.children[""].parent = top.holder
	s.rebuildPolicy()
	if err := s.save(nil); err != nil {
		return err
	}
	return cmp.Or(s.Memory.Pin(s.id), s.remember())
}

// editPolicy returns the policy of the next epoch.
func (s *Share) editPolicy() *records.Policy {
	if s.policy != s.edited {
		s.policy = &records.Policy{Epoch: s.policy.Epoch + 1, Members: s.policy.Members}
		s.edited = s.policy
	}
	return s.policy
}

func (s *Share) addZone(inShare string) *zone {
	var id [8]byte
	_, _ = rand.Read(id[:]) // never fails
	z := s.newZone(records.Zone{ID: records.ZoneID(binary.LittleEndian.Uint64(id[:]))}, records.ZoneKeys{Secrets: records.Secrets{Path: inShare}})
	z.holder.children, s.zones = map[string]*node{}, append(s.zones, z)
	s.generateKeys(z)
	return z
}

func (s *Share) generateKeys(z *zone) {
	seed := cover.NewKey()
	z.Epoch, z.Key, z.Signer = s.editPolicy().Epoch, cover.NewKey(), ed25519.NewKeyFromSeed(seed[:])
	z.holder.markDirty()
}

// split makes a zone of n and what is below it.
func (s *Share) split(n *node) *zone {
	parent, from := n.parent, n.owningZone()
	z := s.addZone(n.path())
	z.Rights, z.Since, z.holder.Summary = from.Rights, from.Since, from.holder.Summary
	s.detach(n)
	parent.markDirty()
	s.attach(z.holder, "", n)
	s.indexZonePaths()
	return z
}

// endZones drops the empty zones at and below a path.
func (s *Share) endZones(inShare string) {
	s.editPolicy()
	s.zones = slices.DeleteFunc(s.zones, func(z *zone) bool {
		z.isGone = isAtOrBelow(z.Path, inShare) && len(z.holder.children) == 0
		return z.isGone
	})
}

// carry moves a file or a directory with the grants at and below it. Any grants at the target end.
func (s *Share) carry(source, target name) error {
	from, to := source.path(), target.path()
	isZone := source.parent.isHolder()
	for _, z := range s.zones {
		if isAtOrBelow(z.Path, from) {
			if err := checkGrantable(to + strings.TrimPrefix(z.Path, from)); err != nil {
				return err
			}
		}
	}
	if others := len(target.parent.children); isZone && target.parent.isHolder() && (others > 1 || others == 1 && target.File == nil) {
		return ipc.Explain(syscall.EBUSY, "the target has versions from a conflict, which would be lost")
	}
	if isZone {
		s.unlink(target)
		s.endZones(to)
	} else if err := s.move(source, target); err != nil {
		return err
	}
	for _, z := range s.zones {
		if isAtOrBelow(z.Path, from) {
			z.Path = to + strings.TrimPrefix(z.Path, from)
		}
	}
	s.rebuildPolicy()
	return nil
}

// inherited returns the rights that the nearest zone above z has.
func (s *Share) inherited(z *zone) records.Rights {
	for at := z.Path; at != ""; {
		at, _ = split(at)
		directory, name := split(at)
		if at == "" {
			return s.top.Rights
		}
		if above := s.zonePaths[directory][name]; above != nil {
			return above.Rights
		}
	}
	return records.Rights{}
}

// rebuildPolicy makes the policy that follows from the zones' paths and grants. Wherever
// somebody loses a right, the zone gets new keys.
func (s *Share) rebuildPolicy() {
	policy := s.editPolicy()
	s.indexZonePaths()
	slices.SortFunc(s.zones, func(a, b *zone) int { return cmp.Compare(a.Path, b.Path) })
	s.keys = map[records.ZoneID]records.ZoneKeys{}
	for _, z := range s.zones {
		above := s.inherited(z)
		rights := records.Rights{Readers: z.Granted.Readers.Union(above.Readers), Writers: z.Granted.Writers.Union(above.Writers)}
		if !rights.Readers.Contains(z.Readers) || !rights.Writers.Contains(z.Writers) {
			s.rotate(z, rights.Writers)
		}
		z.Rights = rights
		z.Seal(s.id, &s.keyring.Tree, &z.ZoneKeys)
		policy.Zones, s.keys[z.ID] = append(policy.Zones, z.Zone), z.ZoneKeys
	}
	slices.SortFunc(policy.Zones, func(a, b records.Zone) int { return cmp.Compare(a.ID, b.ID) }) // sorted by ID, since the order of paths would leak something of the paths
	s.edited = nil
}

// rotate gives a zone new keys. Its files are encrypted again once the new keys are committed, or as they are written.
func (s *Share) rotate(z *zone, writers cover.Set) {
	z.Earlier = append(slices.Clone(z.Earlier[max(len(z.Earlier)+1-maxEarlierKeys, 0):]),
		records.ReadKeys{Epoch: z.Epoch, Key: z.Key, Verifier: z.Verifier, Writers: z.Writers})
	for i := range z.Earlier {
		z.Earlier[i].Writers = z.Earlier[i].Writers.Without(z.Writers.Without(writers))
	}
	s.generateKeys(z)
	z.Since, s.isRenewalDue = z.Epoch, true
}

func (s *Share) putPolicy() (records.Ref, error) {
	if err := s.Memory.NoteAttempt(s.id, memory.Attempt{Epoch: s.policy.Epoch, Members: len(s.policy.Members)}); err != nil {
		return records.Ref{}, err
	}
	return s.packs.Put(nil, ipc.Marshal(s.policy))
}

// skipLostPolicy recovers from a change of the policy that has failed or was abandoned. The storage may have passed
// that policy on. So its new slots are never given out, and all keys that it has shown are replaced.
func (s *Share) skipLostPolicy() error {
	if !s.isOwner() {
		return nil
	}
	lost, err := s.Memory.LastAttempt(s.id)
	if err != nil || lost.Epoch <= s.policy.Epoch {
		return err
	}
	log.Print("a change of the grants was lost, so the share gets new keys")
	return s.change(func() error {
		policy := s.editPolicy()
		policy.Epoch = lost.Epoch + 1
		policy.Members = slices.Concat(policy.Members, make([]records.Member, max(min(lost.Members, shareproto.MaxMembers)-len(policy.Members), 0)))
		for _, z := range s.zones {
			s.rotate(z, z.Writers)
		}
		s.rebuildPolicy()
		return nil
	})
}
