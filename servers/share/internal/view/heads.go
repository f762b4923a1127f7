package view

import (
	"errors"
	"fmt"
	"log"
	"maps"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/internal/identity"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// stored is what the storage held at one reading, authenticated.
type stored struct {
	id      records.ShareID
	heads   map[cover.Slot]*records.Head // of each writer that this member can read; blank if there is none yet
	policy  *records.Policy
	slot    cover.Slot
	keyring *records.Keyring
	keys    map[records.ZoneID]records.ZoneKeys
	// ignoresAge is set for an owner whose machine knows the share. Nobody else could have signed a newer time.
	ignoresAge bool
}

func (st *stored) owner() *records.Head { return st.heads[records.OwnerSlot] }

func (st *stored) isOwner() bool { return st.slot == records.OwnerSlot }

// name describes the holder of a slot, for messages.
func (st *stored) name(slot cover.Slot) string {
	if slot == records.OwnerSlot {
		return "the owner"
	}
	return "member " + st.policy.Members[slot].Fingerprint.String()
}

func headName(area string) string { return area + "/head" }

func (s *Share) fingerprint() shareproto.Fingerprint {
	return new(identity.Public(s.Key)).Fingerprint()
}

const (
	maxRereadings = 100
	maxKeyring    = 4 << 10 // bytes
)

// refresh brings the nodes up to what the storage holds now.
func (s *Share) refresh() (err error) {
	var next *stored
	// Members share no lock, and heads are read one by one, so a later one may know of a commit
	// that an earlier one lacked. Only a head that lags behind a commit that was known before it was read is a rollback.
	for known := map[string]bool{}; ; known[err.Error()] = true {
		if next, err = s.readStored(); !errors.Is(err, errLags) || known[err.Error()] {
			break
		}
		if len(known) == maxRereadings {
			return ipc.Explain(syscall.EBUSY, "the share changes faster than it can be read; try again")
		}
	}
	if err != nil {
		return err
	}
	hasNews := !maps.EqualFunc(s.heads, next.heads, func(a, b *records.Head) bool { return a.Mark == b.Mark })
	isFirst, hasNewPolicy := s.heads == nil, s.policy != next.policy
	s.stored = *next
	if s.recognizeUnconfirmed(); hasNewPolicy {
		s.followPolicy()
	}
	s.forgetReadCommits()
	if isFirst && s.Mode != sealedproto.ModeStale {
		err = s.pin()
	}
	if s.isRemembered = s.isRemembered && !hasNews; err == nil && hasNews {
		err = s.remember()
	}
	if err == nil && len(s.zones) == 0 {
		err = s.errNoGrant()
	}
	for i := 0; i < len(s.zones) && err == nil; i++ {
		err = s.tolerateZoneDamage(s.zones[i], s.mergeZone(s.zones[i]))
	}
	if err == nil {
		err = s.followMoves()
	}
	if s.moves.failure = err; err == nil || len(s.zones) == 0 { // any loss is noted by now
		s.isInDoubt = false
	}
	return err
}

func (s *Share) errNoGrant() error {
	return fmt.Errorf("%w: the key %v has no grant in this share", ipc.ErrDenied, s.fingerprint())
}

func (s *Share) readStored() (*stored, error) {
	pins, err := s.Memory.Pins()
	if err != nil {
		return nil, err
	}
	if s.heads != nil {
		pins = []records.ShareID{s.id}
	}
	next, err := s.readOwner(pins)
	if err != nil {
		return nil, err
	}
	seen, err := s.seen(next.id)
	if err != nil {
		return nil, err
	}
	if seen[records.OwnerSlot].Sequence > next.owner().Sequence { // another command may just have committed
		if next, err = s.readOwner([]records.ShareID{next.id}); err != nil {
			return nil, err
		}
	}
	next.ignoresAge = next.owner().Signer == identity.Public(s.Key) && seen[records.OwnerSlot].Sequence > 0
	// Freshness is checked first. An old policy may name what is gone, or lack this member, and those errors would
	// mislead.
	if err := s.checkFreshness(next, seen); err != nil {
		return nil, err
	}
	if err := s.readPolicy(next); err != nil {
		return nil, err
	}
	if err := s.readWriters(next); err != nil {
		return nil, err
	}
	return next, s.checkFreshness(next, seen)
}

func (s *Share) readOwner(pins []records.ShareID) (*stored, error) {
	next := &stored{}
	encoded, err := s.Storage.ReadSmall(headName(next.policy.Area(records.OwnerSlot)))
	switch {
	case errors.Is(err, syscall.ENOENT) && len(pins) == 0:
		return nil, ipc.Explain(syscall.ENOENT, "there is no share here; 'tfs share init STORE' creates one where all is empty; leave out 'share' and the identity if it is a volume")
	case errors.Is(err, syscall.ENOENT):
		return nil, fmt.Errorf("%w: the owner's head is missing", ipc.ErrIntegrity)
	case err != nil:
		return nil, err
	}
	head, err := records.OpenHead(encoded, func(h *records.Head) records.ShareID { return records.IDOf(h.Signer, h.Nonce) })
	if err != nil {
		return nil, fmt.Errorf("the owner's head: %w", err)
	}
	next.id, next.heads = records.IDOf(head.Signer, head.Nonce), map[cover.Slot]*records.Head{records.OwnerSlot: head}
	isNamed := s.Owner != shareproto.PublicKey{}
	switch {
	case isNamed && head.Signer != s.Owner:
		return nil, fmt.Errorf("%w: the share belongs to %v, and not to %v.\n  If you trust that owner, name their key with --owner PUBFILE", ipc.ErrFreshness, head.Signer.Fingerprint(), s.Owner.Fingerprint())
	case isNamed && !s.Mode.ProvesFreshness() && s.heads == nil:
	case slices.ContainsFunc(pins, func(pin records.ShareID) bool { return pin != next.id }):
		return nil, fmt.Errorf("%w: the share was swapped for another, which belongs to %v.\n  To accept that, run 'tfs share adopt STORE --owner PUBFILE' with the key of that owner",
			ipc.ErrFreshness, head.Signer.Fingerprint())
	}
	return next, nil
}

// pin makes this the share that is expected here.
func (s *Share) pin() error {
	pins, err := s.Memory.Pins()
	if err != nil || len(pins) == len(s.Memory.Locations) && !slices.ContainsFunc(pins, func(pin records.ShareID) bool { return pin != s.id }) {
		return err
	}
	if len(pins) == 0 && s.Owner == (shareproto.PublicKey{}) && !s.isOwner() {
		log.Printf("trusting %v as this share's owner from now on; --owner would check that", s.owner().Signer.Fingerprint())
	}
	return s.Memory.Pin(s.id)
}

func (s *Share) readPolicy(next *stored) error {
	if s.heads != nil && next.owner().Policy == s.owner().Policy {
		next.policy, next.slot, next.keyring, next.keys = s.policy, s.slot, s.keyring, s.keys
		return nil
	}
	s.doubtUnreadCommits()
	next.policy = &records.Policy{}
	if err := s.packs.Get(nil, next.owner().Policy, records.MaxPolicy, func(encoded []byte) error {
		return decoded(encoded, next.policy)
	}); err != nil {
		return fmt.Errorf("the owner's policy: %w", err)
	}
	own := s.fingerprint()
	slot := slices.IndexFunc(next.policy.Members, func(m records.Member) bool { return m.Fingerprint == own })
	if slot < 0 {
		return s.errNoGrant()
	}
	next.slot, next.keyring, next.keys = cover.Slot(slot), s.keyring, map[records.ZoneID]records.ZoneKeys{}
	if err := s.readKeyring(next); err != nil {
		return err
	}
	for i := range next.policy.Zones {
		if z := &next.policy.Zones[i]; z.Readers.Has(next.slot) {
			keys, err := z.Open(next.id, next.slot, &next.keyring.Path)
			if next.keys[z.ID] = keys; err != nil {
				return err
			}
		}
	}
	return nil
}

func decoded(encoded []byte, into ipc.Message) error {
	if ipc.Unmarshal(encoded, into) != nil {
		return records.ErrMalformed
	}
	return nil
}

func (s *Share) readKeyring(next *stored) error {
	if next.keyring != nil {
		return nil
	}
	s.packs.Own, next.keyring = next.slot, &records.Keyring{}
	return s.packs.Get(nil, next.policy.Members[next.slot].Keys, maxKeyring, func(wrapped []byte) error {
		encoded, err := identity.Unwrap(wrapped, s.Key)
		if err != nil {
			return records.ErrMalformed
		}
		return decoded(encoded, next.keyring)
	})
}

// readWriters reads the heads of the writers that the policy names. So a revoked writer's area is ignored at once.
func (s *Share) readWriters(next *stored) error {
	var writers cover.Set
	for _, z := range next.policy.Zones {
		if z.Readers.Has(next.slot) {
			writers = writers.Union(z.Writers)
		}
	}
	for slot := range writers.Without(cover.SetOf(records.OwnerSlot)).All() {
		if int(slot) >= len(next.policy.Members) {
			return records.ErrMalformed
		}
		member := next.policy.Members[slot].Fingerprint
		if slices.ContainsFunc(s.Ignored, func(key shareproto.PublicKey) bool { return key.Fingerprint() == member }) {
			continue
		}
		head := &records.Head{}
		encoded, err := s.Storage.ReadSmall(headName(next.policy.Area(slot)))
		if err == nil {
			head, err = records.OpenHead(encoded, func(*records.Head) records.ShareID { return next.id })
		}
		if err == nil && head.Signer.Fingerprint() != member {
			err = fmt.Errorf("%w: somebody else has signed it", ipc.ErrIntegrity)
		}
		if err == nil || errors.Is(err, syscall.ENOENT) {
			next.heads[slot] = head
		} else if err := s.tolerateDamage("", fmt.Errorf("the head of %s: %w", next.name(slot), err)); err != nil {
			return err
		}
	}
	return nil
}
