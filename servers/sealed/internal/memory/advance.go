package memory

import (
	"fmt"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/anchor"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

func (m *Memory) prepareAnchor(mode sealedproto.Mode, counter anchor.Counter) error {
	m.anchor = anchor.Anchor{Directory: m.Anchors, Volume: m.Master.Volume(), Key: m.Master.Derive("anchor", nil), Counter: counter}
	if mode.Writes() { // a writer keeps only the anchor that it is shown in its history, so no power cut may bring back an older anchor
		if err := m.Anchors.Sync(); err != nil {
			return fmt.Errorf("the state directory: %w", err)
		}
	}
	return nil
}

func (m *Memory) advance(state *sealedproto.State) (ipc.Message, error) {
	if anchored := m.anchor.State(); m.mode == sealedproto.ModeStale || *state != anchored && state.Sequence <= anchored.Sequence {
		return nil, fmt.Errorf("%w: the anchor only moves forward", ipc.ErrDenied)
	}
	err := m.moveAnchor(state)
	for i := 0; err == nil && !m.accepted && i < len(m.Locations); i++ {
		err = m.Anchors.Bind(m.Locations[i], m.anchor.Volume)
	}
	if err == nil {
		err = m.noteAnchored(state)
	}
	m.accepted = m.accepted || err == nil
	return nil, err
}
