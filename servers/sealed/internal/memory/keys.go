//go:build !minimal

package memory

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/servers/sealed/internal/keyslots"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

func (m *Memory) editor(slots *keyslots.Slots) keyslots.Editor {
	return keyslots.Editor{Slots: slots, Master: m.Master, Module: m.TPM, Cost: keyslots.DefaultCost}
}

// authenticSlots decodes the key slots. It returns empty slots if they are damaged.
func (m *Memory) authenticSlots(encoded []byte) *keyslots.Slots {
	if slots, err := keyslots.Decode(encoded); err == nil && slots.IsAuthentic(m.Master) {
		return slots
	}
	return &keyslots.Slots{Volume: m.anchor.Volume, Generation: m.anchor.Slots}
}

func (m *Memory) describe() *keyproto.Description {
	slots := m.authenticSlots(m.keys)
	described := &keyproto.Description{Slots: slots.List(), Policies: m.ownLast(slots.Policies), Counter: m.anchor.Count(), WentBack: m.keysWentBack}
	if described.Counter != 0 {
		described.Index, _ = m.counter.Handle() // the description is useful without the handle
	}
	return described
}

// ownLast puts this TPM's policies behind those of others, so that the last one says what this machine was sealed to.
func (m *Memory) ownLast(policies []keyproto.Policy) []keyproto.Policy {
	if !slices.ContainsFunc(policies, func(p keyproto.Policy) bool { return !slices.Equal(p.Parent, policies[0].Parent) }) {
		return policies
	}
	own, _ := m.TPM.NewPolicy(nil, nil) // without a TPM no policy is this machine's, and nothing can be sealed
	isOwn := func(p keyproto.Policy) bool { return slices.Equal(p.Parent, own.Parent) }
	others := slices.DeleteFunc(slices.Clone(policies), isOwn)
	return append(others, slices.DeleteFunc(slices.Clone(policies), func(p keyproto.Policy) bool { return !isOwn(p) })...)
}

func (m *Memory) backupKeys() *keyproto.BackupKeys {
	keys := &keyproto.BackupKeys{Identity: [32]byte(m.Master.Derive("backup identity", nil)), Labels: [32]byte(m.Master.Derive("backup labels", nil))}
	if len(m.authenticSlots(m.keys).List()) > 0 {
		keys.Slots = m.keys
	}
	return keys
}

func (m *Memory) newPolicy(pcrs keyproto.PCRs, log measure.Events) (keyproto.Policy, error) {
	if len(log) == 0 {
		return keyproto.Policy{}, errUnmeasured
	}
	if !pcrs.Valid() {
		return keyproto.Policy{}, syscall.EINVAL
	}
	return m.TPM.NewPolicy(pcrs, log)
}

func (m *Memory) edit(edit *keyproto.Edit) (_ ipc.Message, err error) {
	defer clear(edit.Passphrase)
	defer clear(edit.Credential.Text)
	if !m.mode.Writes() || !m.accepted {
		return nil, fmt.Errorf("%w: the volume is not open for writing", ipc.ErrDenied)
	}
	editor := m.editor(m.authenticSlots(m.keys))
	switch edit.Action {
	case keyproto.Add:
		err = m.addSlot(editor, edit)
	case keyproto.Remove, keyproto.Change:
		err = m.replaceSlot(editor, edit)
	case keyproto.Reseal, keyproto.Extend, keyproto.Join:
		err = m.reseal(editor, edit)
	case keyproto.Leave:
		err = leaveTPM(editor, edit.Passphrase)
	default:
		err = syscall.EINVAL
	}
	if err != nil {
		return nil, err
	}
	editor.Advance(m.anchor.Slots)
	m.leaving = edit.Action == keyproto.Leave
	m.edited, err = editor.Encode(m.Master)
	return (*keyproto.Blob)(&m.edited), err
}

// addSlot never lets the loss of the slots take a volume off its TPM.
func (m *Memory) addSlot(editor keyslots.Editor, edit *keyproto.Edit) error {
	if len(editor.List()) == 0 && m.anchor.Count() != 0 {
		policy, err := m.newPolicy(edit.PCRs, m.log)
		if err != nil {
			return err
		}
		editor.Policies = []keyproto.Policy{policy}
	}
	return editor.Add(edit.Passphrase)
}

func (m *Memory) replaceSlot(editor keyslots.Editor, edit *keyproto.Edit) (err error) {
	id, listed := edit.Slot, editor.List()
	if id == "" && len(listed) == 1 {
		id = listed[0].ID
	} else if id == "" && len(edit.Credential.Text) > 0 {
		id, err = m.verify(&edit.Credential)
	}
	if err == nil && id == "" && len(listed) == 0 {
		err = errors.New("the store has no usable key slot; 'tfs key add STORE --recovery-file F' makes one")
	} else if err == nil && id == "" {
		err = errors.New("no passphrase picks a slot, so name one from 'tfs key list STORE'")
	}
	if err == nil && edit.Action == keyproto.Change {
		err = editor.Add(edit.Passphrase)
	}
	if err != nil {
		return err
	}
	return editor.Remove(id)
}

// leaveTPM can add a passphrase in the same step, because no slot can be sealed to a TPM that is lost.
func leaveTPM(editor keyslots.Editor, passphrase []byte) error {
	if editor.Policies = nil; len(passphrase) > 0 {
		if err := editor.Add(passphrase); err != nil {
			return err
		}
	}
	return editor.Reseal(nil)
}

// reseal seals the slots under a new policy. It moves the anchor to the TPM before the new slots are stored, and until
// then the old slots open the volume as before.
func (m *Memory) reseal(editor keyslots.Editor, edit *keyproto.Edit) error {
	if len(edit.Log) == 0 {
		edit.Log = m.log
	}
	policy, err := m.newPolicy(edit.PCRs, edit.Log)
	if err != nil {
		return err
	}
	kept := slices.DeleteFunc(slices.Clone(editor.Policies), func(p keyproto.Policy) bool {
		return edit.Action == keyproto.Reseal || keyslots.IsSamePolicy(&p, &policy) || edit.Action == keyproto.Join && slices.Equal(p.Parent, policy.Parent)
	})
	if err := editor.Reseal(append(kept, policy)); err != nil {
		return err
	}
	if len(m.authenticSlots(m.keys).Policies) > 0 && m.anchor.Count() != 0 {
		return nil
	}
	if err := m.defineCounter(); err != nil {
		return err
	}
	wasCounted := m.anchor.Count() != 0
	if err = m.moveToCounter(m.anchor.State()); err != nil && !wasCounted {
		_ = m.moveToFile() // if this fails too, the volume still opens
	}
	return err
}

// finishEdit accepts the slots that the store now has. It takes the anchor off the TPM last, so that the anchor is
// never weaker than the slots say.
func (m *Memory) finishEdit() error {
	if m.edited == nil {
		return syscall.EINVAL
	}
	m.keys, m.edited, m.anchor.Slots = m.edited, nil, keyproto.GenerationOf(m.edited)
	if err := m.anchor.Advance(m.anchor.State()); err != nil || !m.leaving {
		return cmp.Or(err, m.settle())
	}
	if err := m.moveToFile(); m.anchor.Count() != 0 || !errors.Is(err, syscall.ENODEV) {
		return err
	}
	return nil
}
