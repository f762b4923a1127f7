package core

import (
	"fmt"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// A purpose keeps a hostile store from presenting as the volume's state a checkpoint that was sealed for something else.
type purpose uint8

const (
	forVolume purpose = iota
	forDraft
	forBackup
)

// checkPurpose refuses a checkpoint that was not sealed as the volume's state. A backup's checkpoint lacks the
// snapshots, so only a restore, which knows what it expects, may build on it.
func (v *Volume) checkPurpose(hasTransactions, isExpected bool) error {
	switch last := &v.history[len(v.history)-1]; {
	case v.checkpoint.purpose == forDraft, last.IsMerge() && hasTransactions && v.checkpoint.version == extendedVersion:
		return fmt.Errorf("%w: the store presents a merge that was never finished", ipc.ErrFreshness)
	case v.checkpoint.purpose != forVolume && (v.mode.ProvesFreshness() || v.mode == sealedproto.ModeAdopt && !isExpected):
		return fmt.Errorf("%w: the store holds a backup, whose restore was not finished. Run 'tfs backup restore' again, or wait if another machine's restore is still arriving", ipc.ErrFreshness)
	}
	return nil
}
