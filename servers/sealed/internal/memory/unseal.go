package memory

import (
	"cmp"
	"errors"
	"fmt"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/keyslots"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

func (c *client) unseal(request *sealedproto.UnsealRequest) (ipc.Message, error) {
	m := c.Memory
	defer clear(m.Credential.Text)
	slots, err := c.slotsUnderLock(request)
	if err != nil {
		return nil, err
	}
	reply := sealedproto.Unsealed{Volume: m.Master.Volume(), Master: m.Master, KeysDamaged: slots == nil}
	if m.unlocked = true; isEmpty(request) && request.Mode != sealedproto.ModeCreate {
		return nil, m.explainEmptyStore()
	}
	err = m.openAnchor(request.Mode, slots != nil && len(slots.Policies) > 0)
	if !request.HasCheckpoint && request.Mode != sealedproto.ModeCreate && m.anchor.State().Sequence == 0 {
		return nil, cmp.Or(m.checkFinished(reply.Volume),
			fmt.Errorf("%w: the store has key slots and nothing else; if 'tfs init' was interrupted, empty it and run that again", ipc.ErrIntegrity))
	}
	if err == nil && request.Mode == sealedproto.ModeCreate {
		reply.NewKeys, err = m.keys, m.beginCreation()
	}
	if err != nil {
		return nil, err
	}
	switch {
	case slots != nil && (slots.DescendFrom(m.anchor.Slots) || !request.Mode.ProvesFreshness()):
		m.keysWentBack, m.anchor.Slots = !slots.DescendFrom(m.anchor.Slots), slots.Generation
	case m.Credential.IsRecoveryKey: // the recovery key needs no slots, and these must not be sealed anew
		m.keys, reply.KeysDamaged = nil, true
	case slots != nil && slots.Generation > m.anchor.Slots:
		return nil, fmt.Errorf("%w: another machine has changed the key slots without a change that this machine has seen, so a removed passphrase may be back", ipc.ErrFreshness)
	default:
		return nil, fmt.Errorf("%w: the store was rolled back: its key slots are older than those that this machine has seen", ipc.ErrFreshness)
	}
	m.mode, reply.Anchor = request.Mode, m.anchor.State()
	return &reply, nil
}

func isEmpty(request *sealedproto.UnsealRequest) bool {
	return len(request.Keys) == 0 && !request.HasCheckpoint
}

func (m *Memory) unlock(request *sealedproto.UnsealRequest) (*keyslots.Slots, error) {
	if isEmpty(request) && (!m.Credential.IsRecoveryKey || request.Mode != sealedproto.ModeStale) { // with the recovery key, this may be a restore
		return nil, m.explainEmptyStore()
	}
	slots, err := keyslots.Decode(request.Keys)
	if m.Credential.IsRecoveryKey && !errors.Is(err, ipc.ErrFormat) {
		return m.recover(slots, request.Mode)
	}
	if err == nil {
		err = m.checkLocations(slots.Volume, request.Mode)
	}
	if err == nil {
		_, err = m.unlockSlot(slots, m.Master, m.Credential.Text)
	}
	return slots, err
}

// recover opens the volume with the recovery key. It needs no slots, and drops them if they are damaged.
func (m *Memory) recover(slots *keyslots.Slots, mode sealedproto.Mode) (*keyslots.Slots, error) {
	if err := keyslots.ParseRecoveryKey(m.Master, m.Credential.Text); err != nil {
		return nil, err
	}
	stored := m.Master.Volume()
	if slots != nil {
		stored = slots.Volume
	}
	if err := m.checkLocations(stored, mode); err != nil {
		return nil, err
	}
	if stored != m.Master.Volume() {
		return nil, fmt.Errorf("%w: the recovery key belongs to another volume", ipc.ErrDenied)
	}
	if slots != nil && !slots.IsAuthentic(m.Master) {
		slots = nil
	}
	return slots, nil
}

func (m *Memory) explainEmptyStore() error {
	for _, location := range m.Locations {
		volume, known, err := m.Anchors.VolumeAt(location)
		if err != nil {
			return err
		}
		if known {
			return fmt.Errorf("%w: the store held volume %v, and its key slots and checkpoint are missing", ipc.ErrIntegrity, volume)
		}
	}
	return ipc.Explain(syscall.ENOENT, "the store holds no volume; 'tfs init STORE' creates one where all is empty, and 'tfs share' has the commands for a share")
}

// checkFinished keeps a volume that never got its first anchor from being taken for a damaged or a swapped one.
func (m *Memory) checkFinished(volume sealedproto.VolumeID) error {
	for _, location := range m.Locations {
		if isUnfinished, err := m.Anchors.IsUnfinished(location, volume); err != nil {
			return err
		} else if isUnfinished {
			return ipc.Explain(syscall.ENOENT, fmt.Sprintf("the creation of volume %v was interrupted.\n"+
				"  Unless somebody has stored files in it since, empty the store and run 'tfs init STORE' again", volume))
		}
	}
	return nil
}

// checkLocations catches a store that was swapped for another of the user's
// volumes, which is current by its own anchor.
func (m *Memory) checkLocations(found sealedproto.VolumeID, mode sealedproto.Mode) error {
	if err := m.checkFinished(found); err != nil && mode.ProvesFreshness() {
		return err
	}
	for _, location := range m.Locations {
		expected, known, err := m.Anchors.VolumeAt(location)
		if err != nil {
			return err
		}
		if known && expected != found && mode.ProvesFreshness() {
			return fmt.Errorf("%w: the store was swapped: it holds volume %v, and this machine last saw volume %v there",
				ipc.ErrFreshness, found, expected)
		}
	}
	return nil
}
