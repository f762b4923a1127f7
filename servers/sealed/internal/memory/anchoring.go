//go:build !minimal

package memory

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/tpm"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

type anchoring struct {
	counter tpm.Index
	// notice is a second index, which only has to exist. While it does, the plain anchors from before the volume's move
	// to the TPM are refused.
	notice tpm.Index

	startsCounted bool     // a new or adopted anchor is to be bound to the counter
	writer        [16]byte // of the last state whose anchoring has succeeded
	raiseTimer    *time.Timer
}

func (m *Memory) index(purpose string) tpm.Index {
	return tpm.Index{Module: m.TPM, Label: [16]byte(m.Master.Derive("label", []byte(purpose))), Auth: m.Master.Derive("index", []byte(purpose))}
}

func (m *Memory) openAnchor(mode sealedproto.Mode, isSealed bool) error {
	m.counter, m.notice = m.index("counter"), m.index("notice")
	if err := m.prepareAnchor(mode, m.counter); err != nil {
		return err
	}
	err := m.anchor.Load(mode.ProvesFreshness())
	switch {
	case errors.Is(err, syscall.ENODEV):
		return fmt.Errorf("%w: the anchor is bound to a TPM, and there is none; %s", ipc.ErrDenied, withoutTPM)
	case err != nil && (mode.ProvesFreshness() || !errors.Is(err, ipc.ErrFreshness)):
		return err
	case mode == sealedproto.ModeCreate && isSealed:
		m.startsCounted = true
		return m.counter.Define()
	case mode == sealedproto.ModeAdopt && (isSealed || m.anchor.Count() != 0 || exists(m.counter) || exists(m.notice)):
		err = m.defineCounter()
		if m.startsCounted = err == nil; errors.Is(err, syscall.ENODEV) { // the command tells the user
			return nil
		}
		return err
	case mode.ProvesFreshness() && m.anchor.Count() == 0 && (isSealed && !m.Credential.IsRecoveryKey || exists(m.notice)):
		return fmt.Errorf("%w: this machine's own state was rolled back: the volume is on its TPM, and the anchor is not", ipc.ErrFreshness)
	}
	return nil
}

// exists reports whether the TPM has index. It is false if the TPM does not answer, since most volumes need no TPM.
func exists(index tpm.Index) bool {
	_, err := index.Handle()
	return err == nil
}

// defineCounter makes the counter if it is missing. It replaces a counter that somebody has made without the volume's
// authorisation.
func (m *Memory) defineCounter() error {
	if _, _, err := m.counter.Read(); !errors.Is(err, tpm.ErrNoIndex) {
		return err
	}
	if err := m.counter.Undefine(); err != nil {
		return err
	}
	return m.counter.Define()
}

// moveToCounter binds the anchor to the counter. The volume opens after a crash at any of its steps.
func (m *Memory) moveToCounter(state sealedproto.State) error {
	if err := m.anchor.Rebind(state); err != nil || m.mode == sealedproto.ModeCreate {
		return err
	}
	return m.notice.Define()
}

func (m *Memory) moveToFile() error {
	if err := m.notice.Undefine(); err != nil {
		return err
	}
	if err := m.anchor.Unbind(m.anchor.State()); err != nil {
		return err
	}
	return m.counter.Undefine()
}

// moveAnchor anchors a state, which must not be older than the anchored one.
func (m *Memory) moveAnchor(state *sealedproto.State) (err error) {
	switch isNew := *state != m.anchor.State(); {
	case !m.accepted && m.startsCounted:
		err = m.moveToCounter(*state)
	case !m.accepted && !m.mode.ProvesFreshness():
		err = m.anchor.Unbind(*state)
	case m.anchor.Count() == 0:
		err = m.anchor.Advance(*state)
	case (!m.accepted || state.Writer != m.writer || m.Interval == 0) && (isNew || m.anchor.Lags()):
		// Binding refuses every other state that the store may have withheld. It must happen before a state is served,
		// and before a writer's first commit counts as anchored.
		err = m.anchor.Bind(*state)
	default:
		err = m.anchor.Advance(*state)
		m.raiseAfter(m.Interval)
	}
	return err
}

// noteAnchored ends a creation with its first state.
func (m *Memory) noteAnchored(state *sealedproto.State) (err error) {
	for i := 0; err == nil && !m.accepted && i < len(m.Locations); i++ {
		err = m.Anchors.EndCreation(m.Locations[i])
	}
	if err == nil {
		m.writer = state.Writer
	}
	return err
}

// raiseAfter raises the counter after a delay. The delay limits the wear on the TPM's flash, and bounds how long an
// older anchor passes.
func (m *Memory) raiseAfter(delay time.Duration) {
	if m.raiseTimer != nil || !m.anchor.Lags() {
		return
	}
	m.raiseTimer = time.AfterFunc(max(delay, time.Second), func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		if err := m.settle(); err != nil {
			fmt.Fprintln(os.Stderr, "raising the TPM's counter:", err)
		}
		m.raiseTimer = nil
		m.raiseAfter(min(m.Interval, time.Minute)) // tries again if settling has failed
	})
}

func (m *Memory) settle() error {
	if !m.accepted || !m.anchor.Lags() {
		return nil
	}
	return m.anchor.Bind(m.anchor.State())
}

// Stop binds the last state to the counter.
func (m *Memory) Stop() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := m.settle(); err != nil {
		return fmt.Errorf("all is saved, but the TPM's counter could not follow; run 'tfs sync STORE': %w", err)
	}
	return nil
}
