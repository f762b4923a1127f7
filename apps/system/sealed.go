package system

import (
	"cmp"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/manifest"
	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/sealed/secrets"
)

// SealedTask names the task, and the service, that is sealed memory.
const SealedTask = "sealed"

// DefaultAnchorInterval is how long a TPM's counter may lag behind a volume that stays open.
const DefaultAnchorInterval = time.Hour

// Sealing says how sealed memory uses a TPM.
type Sealing struct {
	// AnchorInterval is [DefaultAnchorInterval] if zero. If negative, the counter follows every anchored state at once.
	AnchorInterval time.Duration

	// For a new volume.
	OnTPM bool
	PCRs  keyproto.PCRs
}

func (s Sealing) flags() (flags []string) {
	if interval := max(cmp.Or(s.AnchorInterval, DefaultAnchorInterval), 0); interval != DefaultAnchorInterval {
		flags = append(flags, fmt.Sprint("--interval=", interval))
	}
	if s.OnTPM {
		flags = append(flags, "--on-tpm", "--pcrs="+s.PCRs.String())
	}
	return flags
}

func (v *Volume) askSealed(op ipc.Op, request, reply ipc.Message) error {
	sealed, err := v.Grant(SealedTask, "", ipc.All)
	if err != nil {
		return err
	}
	defer sealed.Close()
	return sealed.Call(op, request, reply)
}

// Verify succeeds if credential would open the volume.
func (v *Volume) Verify(credential *sealedproto.Credential) error {
	return v.askSealed(sealedproto.OpVerify, credential, nil)
}

// RecoveryKey returns the recovery key of a volume that was opened to be created.
func (v *Volume) RecoveryKey() (key sealedproto.RecoveryKey, err error) {
	err = v.askSealed(sealedproto.OpRecoveryKey, nil, &key)
	return key, err
}

// Keys describes the key slots and the anchor.
func (v *Volume) Keys() (described keyproto.Description, err error) {
	err = v.askSealed(keyproto.OpDescribe, nil, &described)
	return described, err
}

// EditKeys changes the key slots, atomically and durably. Of all who use one system, only one may do so at a time.
// An error that matches [syscall.ENOTEMPTY] means that the change is in force, but the store still holds the earlier slots.
func (v *Volume) EditKeys(edit *keyproto.Edit) error {
	var slots keyproto.Blob
	if err := v.askSealed(keyproto.OpEdit, edit, &slots); err != nil {
		return err
	}
	blocks, err := v.Grant("blocks", "", ipc.ReadWrite)
	if err != nil {
		return err
	}
	defer blocks.Close()
	err = blocks.CallWithin(4*DefaultStoreTimeout, blockproto.OpSetKeys, (*blockproto.Record)(&slots), nil)
	if errors.Is(err, syscall.ENOTEMPTY) {
		err = ipc.Explain(err, "the key slots are changed, but the earlier ones could not be deleted: the store reports "+ipc.Quote(err))
	} else if err != nil {
		return fmt.Errorf("the store did not confirm the new key slots: %q.\n"+ // its own words are not trusted
			"  The change may or may not be in force, so keep both the old and the new passphrase until you have tried them", ipc.CodeOf(err).Error())
	}
	return cmp.Or(v.askSealed(keyproto.OpEdited, nil, nil), err)
}

// Settle makes all changes durable and anchored, and has the TPM's counter follow, if there is one.
func (v *Volume) Settle() error {
	if v.writable {
		if err := errors.Unwrap(v.Root.SyncAnchored()); err != nil {
			return fmt.Errorf("saving the volume: %w", err)
		}
	}
	return v.askSealed(keyproto.OpSettle, nil, nil)
}

// Quote has the TPM vouch for the trusted tasks of this system.
func (v *Volume) Quote(request keyproto.QuoteRequest) (quote keyproto.Quote, err error) {
	err = v.askSealed(keyproto.OpQuote, &request, &quote)
	return quote, err
}

// SecretsGrant returns the grant that an app takes with secrets.Granted.
func SecretsGrant() control.Grant {
	return control.Grant{Name: secrets.CapabilityName, Service: SealedTask, Rights: ipc.Read}
}

// Measurements returns the event log that a placement of these binaries has once its fs server runs.
func (h Host) Measurements(placement Placement) (measure.Events, error) {
	h.State = "/" // paths are not measured
	l, err := (&Options{Host: h, Store: "/", Placement: placement}).layout()
	if err != nil {
		return nil, err
	}
	if l.host != "" {
		return nil, errors.New("under a placement such as linked, the app is part of a server, so its measurement is not known beforehand; take the measurements from a quote")
	}
	return h.LogOf(l.tasks)
}

// LogOf returns the event log that a manifest's tasks leave.
func (h Host) LogOf(tasks []manifest.Task) (measure.Events, error) {
	supervisor, err := measure.File(h.Supervisor())
	log := measure.Events{{Name: measure.Supervisor, Digest: supervisor}, {Name: measure.Manifest, Digest: tasks[0].Manifest}}
	for _, task := range tasks {
		if task.Trusted && err == nil {
			event := measure.Event{Name: measure.TaskPrefix + task.Name}
			event.Digest, err = measure.File(task.Binary)
			log = append(log, event)
		}
	}
	return log, err
}
