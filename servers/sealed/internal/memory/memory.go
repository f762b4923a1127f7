// Package memory is sealed memory without hardware: a passphrase or the recovery
// key guards the master secret, and a file holds the anchor.
package memory

import (
	"crypto/rand"
	"errors"
	"fmt"
	"sync"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/anchor"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/keyslots"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// Memory serves one opening of one volume. All its capabilities share it.
type Memory struct {
	Anchors    anchor.Directory
	Locations  []string // the paths by which the user reaches the store
	Credential sealedproto.Credential

	mu          sync.Mutex
	asked       bool
	mode        sealedproto.Mode // empty until unsealed
	volume      sealedproto.VolumeID
	anchored    sealedproto.State
	bound       bool
	keys        []byte // as the store gave them
	recoveryKey sealedproto.RecoveryKey
}

// Invoke implements [ipc.Object].
func (m *Memory) Invoke(call *ipc.Call) (ipc.Message, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch call.Op {
	case sealedproto.OpUnseal:
		return ipc.Handle(call, m.unseal)
	case sealedproto.OpAdvance:
		return ipc.Handle(call, m.advance)
	case sealedproto.OpVerify:
		return ipc.Handle(call, m.verify)
	case sealedproto.OpRecoveryKey:
		if m.recoveryKey == "" {
			return nil, fmt.Errorf("%w: the recovery key is shown only when a volume is created", ipc.ErrDenied)
		}
		return new(m.recoveryKey), nil
	}
	return nil, ipc.ErrUnknownOp
}

// Narrow implements [ipc.Object].
func (m *Memory) Narrow(selector string) (ipc.Object, error) {
	if selector != "" {
		return nil, ipc.ErrNoParts
	}
	return m, nil
}

// Close implements [ipc.Object].
func (*Memory) Close() {}

func (m *Memory) unseal(request *sealedproto.UnsealRequest) (ipc.Message, error) {
	if m.asked {
		return nil, fmt.Errorf("%w: the secret is released only once", ipc.ErrDenied)
	}
	m.asked = true
	defer clear(m.Credential.Text)

	var reply sealedproto.Unsealed
	err := request.Mode.Check()
	switch {
	case err != nil:
	case request.Mode == sealedproto.ModeCreate:
		reply.Master, reply.NewKeys, err = m.create()
	default:
		err = m.unlock(request, &reply)
	}
	if err != nil {
		return nil, err
	}
	reply.Volume = keyslots.VolumeOf(reply.Master)
	if err := m.Anchors.Lock(reply.Volume, request.Mode.Writes()); err != nil {
		return nil, err
	}
	reply.Anchor, err = m.Anchors.Read(reply.Volume)
	if err != nil && !request.HasCheckpoint && request.Mode != sealedproto.ModeCreate {
		return nil, fmt.Errorf("%w: the store has key slots and nothing else; if 'tfs init' was interrupted, empty it and run that again", ipc.ErrIntegrity)
	}
	if err != nil && (request.Mode.ProvesFreshness() || !errors.Is(err, ipc.ErrFreshness)) {
		return nil, err
	}
	m.mode, m.volume, m.anchored, m.keys = request.Mode, reply.Volume, reply.Anchor, request.Keys
	return &reply, nil
}

func (m *Memory) create() (master sealedproto.Secret, keys []byte, err error) {
	if m.Credential.IsRecoveryKey || len(m.Credential.Text) == 0 {
		return master, nil, errors.New("a new volume needs a passphrase")
	}
	_, _ = rand.Read(master[:]) // never fails
	m.recoveryKey = keyslots.FormatRecoveryKey(master)
	return master, keyslots.New(master, m.Credential.Text, keyslots.DefaultCost).Encode(), nil
}

func (m *Memory) unlock(request *sealedproto.UnsealRequest, reply *sealedproto.Unsealed) error {
	if len(request.Keys) == 0 && !request.HasCheckpoint {
		return m.explainEmptyStore()
	}
	slots, err := keyslots.Decode(request.Keys)
	if m.Credential.IsRecoveryKey {
		reply.KeysDamaged = err != nil
		reply.Master, err = m.recover(slots, request.Mode)
		return err
	}
	if err == nil {
		err = m.checkLocations(slots.Volume, request.Mode)
	}
	if err == nil {
		reply.Master, err = slots.Unlock(m.Credential.Text)
	}
	return err
}

// recover does without the slots if they are damaged.
func (m *Memory) recover(slots *keyslots.Slots, mode sealedproto.Mode) (sealedproto.Secret, error) {
	master, err := keyslots.ParseRecoveryKey(string(m.Credential.Text))
	if err != nil {
		return master, err
	}
	stored := keyslots.VolumeOf(master)
	if slots != nil {
		stored = slots.Volume
	}
	if err := m.checkLocations(stored, mode); err != nil {
		return master, err
	}
	if stored != keyslots.VolumeOf(master) {
		return master, fmt.Errorf("%w: the recovery key belongs to another volume", ipc.ErrDenied)
	}
	return master, nil
}

func (m *Memory) explainEmptyStore() error {
	for _, location := range m.Locations {
		if volume, known, _ := m.Anchors.VolumeAt(location); known {
			return fmt.Errorf("%w: the store held volume %v, and its key slots and checkpoint are missing", ipc.ErrIntegrity, volume)
		}
	}
	return errors.New("the store holds no volume; create one with 'tfs init'")
}

// checkLocations catches a store that was swapped for another of the user's
// volumes, which is current by its own anchor.
func (m *Memory) checkLocations(found sealedproto.VolumeID, mode sealedproto.Mode) error {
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

func (m *Memory) verify(credential *sealedproto.Credential) (_ ipc.Message, err error) {
	defer clear(credential.Text)
	var master sealedproto.Secret
	var slots *keyslots.Slots
	if credential.IsRecoveryKey {
		master, err = keyslots.ParseRecoveryKey(string(credential.Text))
	} else if slots, err = keyslots.Decode(m.keys); err == nil {
		master, err = slots.Unlock(credential.Text)
	}
	if err == nil && (m.mode == "" || keyslots.VolumeOf(master) != m.volume) {
		err = fmt.Errorf("%w: the key belongs to another volume", ipc.ErrDenied)
	}
	return nil, err
}

func (m *Memory) advance(state *sealedproto.State) (ipc.Message, error) {
	if m.mode == "" || m.mode == sealedproto.ModeStale || *state != m.anchored && state.Sequence <= m.anchored.Sequence {
		return nil, fmt.Errorf("%w: the anchor only moves forward, and only for an unsealed volume", ipc.ErrDenied)
	}
	if *state != m.anchored {
		if err := m.Anchors.Advance(m.volume, m.anchored, *state); err != nil {
			return nil, err
		}
		m.anchored = *state
	}
	for i := 0; !m.bound && i < len(m.Locations); i++ {
		if err := m.Anchors.Bind(m.Locations[i], m.volume); err != nil {
			return nil, err
		}
	}
	m.bound = true
	return nil, nil
}
