//go:build minimal

package memory

import (
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/keyslots"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// Minimal sealed memory opens a volume that exists, by a passphrase or the recovery key, and anchors it in a file.
type (
	parts     struct{}
	clientLog struct{}
)

func (*client) takeLog(string, bool) error                  { return ipc.ErrNoParts }
func (*client) noteOpener()                                 {}
func (*client) invokePart(*ipc.Call) (ipc.Message, error)   { return nil, ipc.ErrMinimal }
func (*Memory) create() (*keyslots.Slots, []byte, error)    { return nil, nil, ipc.ErrMinimal }
func (*Memory) beginCreation() error                        { return ipc.ErrMinimal }
func (*Memory) noteAnchored(*sealedproto.State) error       { return nil }
func (m *Memory) moveAnchor(state *sealedproto.State) error { return m.anchor.Advance(*state) }

// Stop has nothing to do.
func (*Memory) Stop() error { return nil }

func (*Memory) unlockSlot(slots *keyslots.Slots, master *sealedproto.Secret, passphrase []byte) (string, error) {
	return slots.UnlockWithoutTPM(master, passphrase)
}

func (m *Memory) openAnchor(mode sealedproto.Mode, _ bool) error {
	if mode != sealedproto.ModeRead && mode != sealedproto.ModeWrite {
		return ipc.ErrMinimal
	}
	if err := m.prepareAnchor(mode, nil); err != nil {
		return err
	}
	return m.anchor.Load(true)
}
