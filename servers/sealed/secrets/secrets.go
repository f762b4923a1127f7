// Package secrets lets an app seal small secrets to its own program. An app that runs under
//
//	tfs run STORE --secrets -- ./app
//
// can open them only as that very binary, and only while that volume is open. So on a TPM
// they are as safe as the volume, and they outlast an upgrade of TrustedFS or a lost machine.
//
// The package runs in the app, and trusts sealed memory and the supervisor's measurement. No server relies on it. Of
// this module, it may import only ipc, kernel/measure and keyproto.
package secrets

import (
	"fmt"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

// CapabilityName is the name under which a task is granted sealed memory.
const CapabilityName = "sealed"

// MaxSize bounds a secret.
const MaxSize = keyproto.MaxSecret

// A Program is the SHA-256 of a binary.
type Program = measure.Digest

// A Sealer is this task's way to sealed memory. It is safe for concurrent use.
type Sealer struct{ sealed *ipc.Cap }

// Granted takes the capability that this task was granted.
func Granted() (*Sealer, error) {
	sealed, err := ipc.Inherited(CapabilityName)
	if err != nil {
		return nil, fmt.Errorf("%w; secrets need the flag --secrets of 'tfs run', and can be taken once", err)
	}
	return &Sealer{sealed}, nil
}

// Seal returns a blob that only this program can unseal. The blob may be kept anywhere. Nothing stops an older blob
// from being put in its place, so keep it in the volume if that matters.
func (s *Sealer) Seal(secret []byte) ([]byte, error) { return s.SealFor(Program{}, secret) }

// SealFor is [Sealer.Seal] for another program, such as this one's next version.
func (s *Sealer) SealFor(successor Program, secret []byte) ([]byte, error) {
	var sealed keyproto.Blob
	err := s.sealed.Call(keyproto.OpSeal, &keyproto.Secret{Program: successor, Data: secret}, &sealed)
	return sealed, err
}

// Unseal opens what was sealed for this program, or fails with [ipc.ErrDenied]. Any program can seal for any other, so
// Unseal also returns the program that sealed the secret, or zero for this program itself.
func (s *Sealer) Unseal(sealed []byte) (secret []byte, by Program, err error) {
	var opened keyproto.Secret
	err = s.sealed.Call(keyproto.OpUnseal, (*keyproto.Blob)(&sealed), &opened)
	return opened.Data, opened.Program, err
}
