//go:build !minimal

package sealedproto

import (
	"fmt"

	"github.com/trustedfs/trustedfs/ipc"
)

// The calls that minimal sealed memory lacks.
const (
	// OpRecoveryKey shows the recovery key of a volume that was just created. Empty → RecoveryKey.
	OpRecoveryKey = 3 | ipc.NeedsManage | ipc.NeedsWrite
	// OpVerify succeeds if a credential would open the volume that is unsealed. Credential → Empty.
	OpVerify = 4 | ipc.NeedsManage | ipc.NeedsWrite
	// OpReread returns the anchored state, which another reader may have moved. The caller must anchor only descendants
	// of that state. Empty → State.
	OpReread = 51 | ipc.NeedsRead | ipc.NeedsWrite
)

// A RecoveryKey is the master secret, written for people.
type RecoveryKey string

// Wire implements [ipc.Message].
func (k *RecoveryKey) Wire(c *ipc.Codec) {
	c.String((*string)(k))
	c.Secret(nil)
}

func (s *State) String() string { return fmt.Sprintf("%x:%d", s.Writer, s.Sequence) }

// Set undoes String, for package flag.
func (s *State) Set(written string) error {
	var writer []byte
	_, err := fmt.Sscanf(written, "%x:%d", &writer, &s.Sequence)
	copy(s.Writer[:], writer)
	return err
}
