package core

import (
	"errors"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// A store may answer otherwise at each read, and a repair cuts off whatever fails. So the volume
// notes which blocks have failed, and a client can bind the repair to the loss that it has counted.

var errChangedAnswer = ipc.Explain(syscall.EIO, "the store gives different answers than when the loss was counted; repair it once it is at rest")

// judge returns what the reading of a block counts as. It needs the volume's lock.
func (v *Volume) judge(b version, err error) error {
	switch earlier := v.damaged[b]; {
	case earlier != nil && v.replaying: // so that what a replay does follows from which blocks have failed
		return earlier
	case err == nil:
		delete(v.damaged, b)
	case !errors.Is(err, ipc.ErrIntegrity) || !v.replaying && v.mode != sealedproto.ModeRepair:
	case earlier == nil && v.limited.Load():
		return errChangedAnswer
	default:
		v.damaged[b] = err
	}
	return err
}

// LimitDamage lets a repair give up only the blocks that have failed at their last reading, and go on failing.
func (v *Volume) LimitDamage() { v.limited.Store(true) }

// ReplayDigest is the same for two openings only if their replays have given up the same.
func (v *Volume) ReplayDigest() string { return v.replayDigest }
