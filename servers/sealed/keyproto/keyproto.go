// Package keyproto is the part of sealed memory's protocol that the fs server does not need: key slots, the TPM,
// attestation, and apps' secrets. Its calls need an unsealed volume, unless they say otherwise.
//
// Callers trust sealed memory, which trusts a caller only as far as the rights of its capability go. Of this module,
// the package may import only ipc, kernel/measure and sealedproto.
package keyproto

import (
	"encoding/binary"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// The calls.
const (
	// OpDescribe tells of the slots and the anchor. Empty → Description.
	OpDescribe = 5 | ipc.NeedsManage
	// OpEdit returns new key slots, which count once the caller has put them in the store. Edit → Blob.
	OpEdit = 6 | ipc.NeedsManage | ipc.NeedsWrite
	// OpEdited says that the caller has stored the new key slots. Empty → Empty.
	OpEdited = 7 | ipc.NeedsManage | ipc.NeedsWrite
	// OpSettle brings the TPM's counter up to the anchor, if the anchor is bound to a counter. Empty → Empty.
	OpSettle = 8 | ipc.NeedsManage
	// OpQuote quotes the event log as it was when this capability was granted, with or without a volume. QuoteRequest → Quote.
	OpQuote = 9 | ipc.NeedsManage
	// OpSeal seals a secret for a program. Secret → Blob.
	OpSeal = 10 | ipc.NeedsRead
	// OpUnseal opens what was sealed for the caller's program. Blob → Secret.
	OpUnseal = 11 | ipc.NeedsRead
	// OpUnlocked succeeds if the credential was right, even if the store is damaged or empty. It fails if the store was
	// swapped. Empty → Empty.
	OpUnlocked = 12 | ipc.NeedsManage
	// OpBackupKeys returns the keys for backups. Like OpUnlocked, it needs only a right credential. Empty → BackupKeys.
	OpBackupKeys = 13 | ipc.NeedsManage
	// OpLayoutKey returns the layout key for a restore, which fills a store before any fs server has opened the store.
	// Empty → Blob.
	OpLayoutKey = 14 | ipc.NeedsManage
	// OpCarry seals a program's secret for its successor, and does not show it. Succession → Blob.
	OpCarry = 15 | ipc.NeedsManage
)

// TPMInput names the capability through which sealed memory reaches the TPM.
const TPMInput = "tpm"

// OpConnect is the one call of the [TPMInput] capability. Empty → FD: the device or a socket, which nobody else has
// until it is closed. The call fails with ENODEV if there is no TPM.
const OpConnect = 1 | ipc.NeedsRead

// A Blob is bytes that only sealed memory understands.
type Blob []byte

// Wire implements [ipc.Message].
func (b *Blob) Wire(c *ipc.Codec) { c.Bytes((*[]byte)(b)) }

// A Slot is one way to open the volume, beside the recovery key.
type Slot struct {
	ID         string
	Unattended bool // it needs no passphrase
}

// A Description is the state of sealed memory.
type Description struct {
	Slots []Slot // none if they are damaged
	// Policies hold for every slot: if there are any, one of them must be met. This TPM's policies come last, with the
	// newest at the end.
	Policies []Policy
	Counter  uint64 // the value to which the anchor is bound, or 0 if it is a plain file
	Index    uint32 // the NV index of the counter, if the TPM answers
	WentBack bool   // the slots that were adopted are older than those that the anchor named
}

// Wire implements [ipc.Message].
func (d *Description) Wire(c *ipc.Codec) {
	ipc.List(c, &d.Slots, func(s *Slot, c *ipc.Codec) {
		c.String(&s.ID)
		c.Bool(&s.Unattended)
	})
	ipc.List(c, &d.Policies, (*Policy).Wire)
	ipc.Number(c, &d.Counter)
	ipc.Number(c, &d.Index)
	c.Bool(&d.WentBack)
}

// An Action is a kind of [Edit].
type Action uint8

// The actions.
const (
	Add    Action = iota + 1 // adds a slot for Passphrase
	Remove                   // removes Slot
	Change                   // changes Slot to Passphrase
	Reseal                   // seals all slots under one new policy, and binds the anchor to the TPM
	Extend                   // like Reseal, but keeps the existing policies
	Leave                    // leaves the TPM: slots need only their passphrases, and the anchor is a plain file; also adds any Passphrase
	Join                     // like Reseal, but keeps the policies of other TPMs
)

// An Edit is one change of the key slots.
type Edit struct {
	Action     Action
	Slot       string // if empty, the one that Credential opens
	Credential sealedproto.Credential
	Passphrase []byte // empty for an unattended slot
	PCRs       PCRs
	Log        measure.Events // if empty, the running system's
}

// Wire implements [ipc.Message].
func (e *Edit) Wire(c *ipc.Codec) {
	ipc.Number(c, &e.Action)
	c.String(&e.Slot)
	e.Credential.Wire(c)
	c.Bytes(&e.Passphrase)
	e.PCRs.Wire(c)
	e.Log.Wire(c)
}

// MaxNonce is the longest nonce that every TPM with SHA-256 can quote.
const MaxNonce = 32

// A QuoteRequest names a verifier's nonce, and the PCRs to quote beside [LogPCR].
type QuoteRequest struct {
	Nonce []byte
	PCRs  PCRs
}

// Wire implements [ipc.Message].
func (r *QuoteRequest) Wire(c *ipc.Codec) {
	c.Bytes(&r.Nonce)
	r.PCRs.Wire(c)
}

// A Quote is the TPM's signed statement, in the TPM's own structures, with the PCRs and the log that it covers.
type Quote struct {
	Key       []byte // TPMT_PUBLIC
	Attested  []byte // TPMS_ATTEST
	Signature []byte // TPMT_SIGNATURE
	PCRs      PCRs
	Log       measure.Events
}

// Wire implements [ipc.Message].
func (q *Quote) Wire(c *ipc.Codec) {
	c.Bytes(&q.Key)
	c.Bytes(&q.Attested)
	c.Bytes(&q.Signature)
	q.PCRs.Wire(c)
	q.Log.Wire(c)
}

// GenerationOf returns the generation of a keys file that is known to be authentic, or 0 for an empty file.
func GenerationOf(keys []byte) uint64 {
	const offset = len("tfs-keys") + 1 + len(sealedproto.VolumeID{})
	generation, _ := binary.Uvarint(keys[min(offset, len(keys)):])
	return generation
}

// BackupKeys derive from the master secret, and open nothing in a store.
type BackupKeys struct {
	Identity, Labels [32]byte
	Slots            Blob // empty unless they are authentic
}

// Wire implements [ipc.Message].
func (k *BackupKeys) Wire(c *ipc.Codec) {
	c.Secret(k.Identity[:])
	c.Secret(k.Labels[:])
	k.Slots.Wire(c)
}

// MaxSecret bounds an app's secret.
const MaxSecret = 4096

// A Secret is an app's secret. In [OpSeal], Program says who may open the secret, and zero means the caller. In the
// reply to [OpUnseal], Program says who sealed it.
type Secret struct {
	Program measure.Digest
	Data    []byte
}

// Wire implements [ipc.Message].
func (s *Secret) Wire(c *ipc.Codec) {
	c.Array(s.Program[:])
	c.Bytes(&s.Data)
}

// A Succession is a secret that was sealed for the program From, and is to be sealed for the program To.
type Succession struct {
	From, To measure.Digest
	Sealed   Blob
}

// Wire implements [ipc.Message].
func (s *Succession) Wire(c *ipc.Codec) {
	c.Array(s.From[:])
	c.Array(s.To[:])
	s.Sealed.Wire(c)
}
