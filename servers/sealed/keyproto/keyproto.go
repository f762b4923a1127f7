// Package keyproto is the part of sealed memory's protocol that the fs server does not need:
// key slots, the TPM, attestation, and apps' secrets. Its calls need an unsealed volume, unless they say otherwise.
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
	// OpEdited says that it has. Empty → Empty.
	OpEdited = 7 | ipc.NeedsManage | ipc.NeedsWrite
	// OpSettle brings the TPM's counter up to the anchor, if there is one. Empty → Empty.
	OpSettle = 8 | ipc.NeedsManage
	// OpQuote quotes the event log as it was when this capability was granted, with or without a volume. QuoteRequest → Quote.
	OpQuote = 9 | ipc.NeedsManage
	// OpSeal seals a secret for a program. Secret → Blob.
	OpSeal = 10 | ipc.NeedsRead
	// OpUnseal opens what was sealed for the caller's program. Blob → Secret.
	OpUnseal = 11 | ipc.NeedsRead
	// OpUnlocked succeeds if the credential was right, even if the store is damaged or empty, but not if it was swapped. Empty → Empty.
	OpUnlocked = 12 | ipc.NeedsManage
	// OpBackupKeys needs no more than that. Empty → BackupKeys.
	OpBackupKeys = 13 | ipc.NeedsManage
	// OpLayoutKey is for a restore, which fills a store before any fs server has opened that. Empty → Blob.
	OpLayoutKey = 14 | ipc.NeedsManage
	// OpCarry seals a program's secret for its successor, and does not show it. Succession → Blob.
	OpCarry = 15 | ipc.NeedsManage
)

// TPMInput names the capability through which sealed memory reaches the TPM.
const TPMInput = "tpm"

// OpConnect is its one call. Empty → FD: the device or a socket, which nobody else has until it is closed. ENODEV if there is none.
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
	// Policies, if there are any, hold for every slot: one of them must be met. This TPM's come last, and the newest last of all.
	Policies []Policy
	Counter  uint64 // the value to which the anchor is bound, or 0 if it is a plain file
	Index    uint32 // of that counter, if the TPM says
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
	Add    Action = iota + 1 // a slot for Passphrase
	Remove                   // Slot
	Change                   // Slot, to Passphrase
	Reseal                   // all slots, under one new policy, and anchor in the TPM
	Extend                   // Reseal that keeps the policies so far
	Leave                    // the TPM: all slots need only their passphrases, and the anchor is a plain file; it adds any Passphrase
	Join                     // Reseal that keeps the policies of other TPMs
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

// MaxNonce is what every TPM with SHA-256 can quote.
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

// A Quote is the TPM's word, in its own structures, and what explains it.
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

// GenerationOf returns that of a keys file that is known to be authentic, and 0 for none.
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

// A Secret is an app's. To [OpSeal], Program says who may open it, and zero means the caller. From [OpUnseal] it says who sealed it.
type Secret struct {
	Program measure.Digest
	Data    []byte
}

// Wire implements [ipc.Message].
func (s *Secret) Wire(c *ipc.Codec) {
	c.Array(s.Program[:])
	c.Bytes(&s.Data)
}

// A Succession is what was sealed for one program, and is to open for another.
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
