//go:build minimal

package keyslots

import (
	"fmt"

	"github.com/trustedfs/trustedfs/ipc"
)

// Minimal sealed memory has no TPM, and refuses slots that have a policy.
type (
	policy = ipc.Empty
	object = ipc.Empty
)

var errWrongPassphrase = fmt.Errorf("%w: wrong passphrase", ipc.ErrDenied)

func checkPolicies(policies []policy) error {
	if len(policies) > 0 {
		return ipc.Explain(ipc.ErrFormat, "the volume is sealed to a TPM: "+ipc.ErrMinimal.Error())
	}
	return nil
}
