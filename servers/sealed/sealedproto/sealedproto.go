// Package sealedproto is the protocol of sealed memory, which guards a volume's master secret and its anchor.
//
// Sealed memory and the fs server trust each other. The key slots that pass through come from the store, and are not
// trusted. Of this module, the package may import only ipc.
package sealedproto

import (
	"encoding/hex"
	"fmt"

	"github.com/trustedfs/trustedfs/ipc"
)

// Sealed memory's calls.
const (
	// OpUnseal releases the master secret, once, and locks the volume. UnsealRequest → Unsealed.
	OpUnseal = 1 | ipc.NeedsRead | ipc.NeedsWrite
	// OpAdvance anchors a state that is already durable. State → Empty.
	OpAdvance = 2 | ipc.NeedsRead | ipc.NeedsWrite
	// OpLock checks the credential and locks an existing volume, ahead of [OpUnseal]. The caller then reads the key
	// slots again, since another command may have changed them before the lock was taken. If OpLock fails, [OpUnseal]
	// fails in the same way. UnsealRequest → Empty.
	OpLock = 50 | ipc.NeedsRead | ipc.NeedsWrite
)

// A Mode says what a volume is opened for.
type Mode string

// The modes.
const (
	ModeCreate Mode = "create" // a new volume
	ModeWrite  Mode = "write"
	ModeRead   Mode = "read"
	ModeAdopt  Mode = "adopt"  // write, and accept the store as it is
	ModeRepair Mode = "repair" // write, and give up what is damaged
	ModeStale  Mode = "stale"  // read the store as it is, and leave the anchor alone
)

// Check refuses an unknown mode.
func (m Mode) Check() error {
	if !m.Writes() && m != ModeRead && m != ModeStale {
		return fmt.Errorf("unknown mode %q: use create, write, read, adopt, repair or stale", m)
	}
	return nil
}

// Writes reports whether the store may change.
func (m Mode) Writes() bool {
	return m == ModeCreate || m == ModeWrite || m == ModeAdopt || m == ModeRepair
}

// ProvesFreshness reports whether the store must agree with the anchor.
func (m Mode) ProvesFreshness() bool { return m == ModeWrite || m == ModeRead || m == ModeRepair }

// Salvages reports whether journal records that cannot be replayed are skipped.
func (m Mode) Salvages() bool { return m == ModeAdopt || m == ModeRepair || m == ModeStale }

// A VolumeID names a volume in public. It derives from the master secret.
type VolumeID [16]byte

func (id VolumeID) String() string { return hex.EncodeToString(id[:]) }

// A State names one transaction or checkpoint. Each opening for writing draws a
// random Writer and numbers its commits upwards, so no two share a State.
type State struct {
	Writer   [16]byte
	Sequence uint64 // from 1; users see it as the version
}

// Wire implements [ipc.Message].
func (s *State) Wire(c *ipc.Codec) {
	c.Array(s.Writer[:])
	ipc.Number(c, &s.Sequence)
}

// UnsealRequest carries what the store holds.
type UnsealRequest struct {
	Mode          Mode
	Keys          []byte
	HasCheckpoint bool
}

// Wire implements [ipc.Message].
func (r *UnsealRequest) Wire(c *ipc.Codec) {
	c.String((*string)(&r.Mode))
	c.Bytes(&r.Keys)
	c.Bool(&r.HasCheckpoint)
}

// Unsealed is what the fs server needs to open a volume.
type Unsealed struct {
	Volume  VolumeID
	Master  *Secret // the receiver provides the room; see [NewSecret]
	Anchor  State   // zero if there is none
	NewKeys []byte  // for the store, after [ModeCreate]
	// KeysDamaged says that the recovery key opened a store whose key slots no passphrase would.
	KeysDamaged bool
}

// Wire implements [ipc.Message].
func (u *Unsealed) Wire(c *ipc.Codec) {
	c.Array(u.Volume[:])
	c.Secret(u.Master[:])
	u.Anchor.Wire(c)
	c.Bytes(&u.NewKeys)
	c.Bool(&u.KeysDamaged)
}

// A Credential is what the user proves. Sealed memory reads it, marshalled, from
// the descriptor that it inherits as [CredentialInput].
type Credential struct {
	Text          []byte // UTF-8 in normal form C; empty for a volume that needs no passphrase
	IsRecoveryKey bool
	TPMOwner      []byte // the password of the TPM's owner, if it has one
}

// CredentialInput names the descriptor that holds the [Credential].
const CredentialInput = "credential"

// Wire implements [ipc.Message].
func (cr *Credential) Wire(c *ipc.Codec) {
	c.Bytes(&cr.Text)
	c.Bool(&cr.IsRecoveryKey)
	c.Bytes(&cr.TPMOwner)
	c.Secret(nil)
}
