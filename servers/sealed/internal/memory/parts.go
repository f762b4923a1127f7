//go:build !minimal

package memory

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/keyslots"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/tpm"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// This file holds the points where the TPM, the editing of keys and apps' secrets join the rest. The build tag
// "minimal" leaves them out.

type parts struct {
	TPM      *tpm.Module
	Interval time.Duration // the time between two unrequested raises of the counter

	// For a new volume.
	OnTPM bool
	PCRs  keyproto.PCRs

	log     measure.Events // of the client that has unsealed the volume
	edited  []byte         // the keys, as the store is about to have them
	leaving bool           // the pending edit takes the volume off the TPM
	anchoring
}

type clientLog = measure.Log

// takeLog accepts an event log, but only from the supervisor's capability.
func (c *client) takeLog(selector string, isFromRoot bool) error {
	marshalled, isLog := strings.CutPrefix(selector, measure.SelectorPrefix)
	if !isLog || !isFromRoot {
		return ipc.ErrNoParts
	}
	return ipc.Unmarshal([]byte(marshalled), &c.log)
}

func (c *client) noteOpener() {
	if c.log.ForTask {
		c.Memory.log = c.log.Events
	}
}

func (c *client) invokePart(call *ipc.Call) (ipc.Message, error) {
	switch {
	case call.Op == keyproto.OpQuote:
		return ipc.Handle(call, c.quote)
	case call.Op == keyproto.OpUnlocked && c.unlocked && len(c.keys) == 0:
		return nil, nil
	case call.Op == keyproto.OpUnlocked && c.unlocked:
		return nil, c.checkLocations(c.Master.Volume(), sealedproto.ModeRead)
	case call.Op == keyproto.OpBackupKeys && c.unlocked:
		return c.backupKeys(), nil
	case call.Op == keyproto.OpLayoutKey && c.unlocked:
		return new(keyproto.Blob(c.Master.Derive("layout", nil))), nil
	case c.mode == "":
		return nil, fmt.Errorf("%w: the volume is not unsealed", ipc.ErrDenied)
	}
	switch call.Op {
	case sealedproto.OpReread:
		return new(c.anchor.Reread()), nil
	case sealedproto.OpVerify:
		return ipc.Handle(call, func(credential *sealedproto.Credential) (ipc.Message, error) {
			_, err := c.verify(credential)
			return nil, err
		})
	case sealedproto.OpRecoveryKey:
		if c.mode != sealedproto.ModeCreate {
			return nil, fmt.Errorf("%w: the recovery key is shown only when a volume is created", ipc.ErrDenied)
		}
		return new(keyslots.FormatRecoveryKey(c.Master)), nil
	case keyproto.OpDescribe:
		return c.describe(), nil
	case keyproto.OpEdit:
		return ipc.Handle(call, c.edit)
	case keyproto.OpEdited:
		return nil, c.finishEdit()
	case keyproto.OpSettle:
		return nil, c.settle()
	case keyproto.OpSeal:
		return ipc.Handle(call, c.sealSecret)
	case keyproto.OpUnseal:
		return ipc.Handle(call, c.unsealSecret)
	case keyproto.OpCarry:
		return ipc.Handle(call, c.carrySecret)
	}
	return nil, ipc.ErrUnknownOp
}

func (c *client) quote(request *keyproto.QuoteRequest) (ipc.Message, error) {
	if len(request.Nonce) > keyproto.MaxNonce || !request.PCRs.Valid() || len(c.log.Events) == 0 {
		return nil, fmt.Errorf("a quote needs a nonce of up to %d bytes, and a capability that came with the event log", keyproto.MaxNonce)
	}
	quote, err := c.TPM.Quote(request, c.log.Events)
	return &quote, err
}

var errUnmeasured = fmt.Errorf("%w: a TPM releases the secret only to a task that the supervisor has measured.\n"+
	"  Under --placement linked the command is no such task, so use --placement split, or give --recovery-file F.\n"+
	"  In a manifest, sealed memory needs 'measured_clients = true'", ipc.ErrDenied)

const withoutTPM = "name it with --tpm PATH.\n  If it is lost, 'tfs adopt STORE --recovery-file F' takes the volume over"

func (m *Memory) create() (slots *keyslots.Slots, encoded []byte, err error) {
	if m.Credential.IsRecoveryKey {
		return nil, nil, errors.New("a new volume needs a passphrase")
	}
	_, _ = rand.Read(m.Master[:]) // never fails
	slots = &keyslots.Slots{Volume: m.Master.Volume()}
	if m.OnTPM {
		slots.Policies = make([]keyproto.Policy, 1)
		slots.Policies[0], err = m.newPolicy(m.PCRs, m.log)
	}
	if err == nil {
		err = m.editor(slots).Add(m.Credential.Text)
	}
	if err == nil {
		encoded, err = slots.Encode(m.Master)
	}
	return slots, encoded, err
}

func (m *Memory) unlockSlot(slots *keyslots.Slots, master *sealedproto.Secret, passphrase []byte) (id string, err error) {
	if len(slots.Policies) > 0 && m.log == nil {
		return "", errUnmeasured
	}
	id, err = slots.Unlock(master, passphrase, m.TPM, m.log)
	switch {
	case errors.Is(err, syscall.ENODEV):
		err = fmt.Errorf("%w: the volume is sealed to a TPM, and this machine has none; %s", ipc.ErrDenied, withoutTPM)
	case errors.Is(err, tpm.ErrWrongAuth) && len(passphrase) == 0:
		err = fmt.Errorf("%w: the volume needs a passphrase; give it with --passfile FILE, and leave out --no-passphrase", ipc.ErrDenied)
	case errors.Is(err, tpm.ErrWrongAuth) && slices.ContainsFunc(slots.List(), func(s keyproto.Slot) bool { return s.Unattended }):
		err = fmt.Errorf("%w; the volume also opens with --no-passphrase", err)
	}
	return id, err
}

// verify returns the slot that a credential opens, which is none for the recovery key.
func (m *Memory) verify(credential *sealedproto.Credential) (slot string, err error) {
	defer clear(credential.Text)
	master, free, err := sealedproto.NewSecret()
	if err != nil {
		return "", err
	}
	defer free()
	var slots *keyslots.Slots
	if credential.IsRecoveryKey {
		err = keyslots.ParseRecoveryKey(master, credential.Text)
	} else if slots, err = keyslots.Decode(m.keys); err == nil {
		slot, err = m.unlockSlot(slots, master, credential.Text)
	}
	if err == nil && master.Volume() != m.anchor.Volume {
		err = fmt.Errorf("%w: the key belongs to another volume", ipc.ErrDenied)
	}
	return slot, err
}

func (m *Memory) beginCreation() (err error) {
	for _, location := range slices.Compact(slices.Clone(m.Locations)) {
		err = cmp.Or(err, m.Anchors.BeginCreation(location, m.Master.Volume()))
	}
	return err
}
