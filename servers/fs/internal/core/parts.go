//go:build !minimal

package core

import (
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
)

// parts is the state of all that a minimal fs server lacks.
type parts struct {
	versions

	scanning sync.Mutex // taken before flushing

	replayDigest string
	limited      atomic.Bool // no more blocks may count as damaged

	// The volume's lock guards these.
	damaged    map[version]error // in a replay or a repair
	counters   counters
	fragmented map[fsproto.FileNumber]uint64 // files to rekey, and the leaf that each has reached
	observer   func(volume.Origin, fsproto.Change)
}

var _ volume.Maintained = (*Volume)(nil)

func newParts() parts {
	return parts{damaged: map[version]error{}, counters: newCounters(), fragmented: map[fsproto.FileNumber]uint64{}}
}

func (t *tx) doPart(op *operation) error {
	switch op.kind {
	case opSetXattr, opRemoveXattr:
		return t.setXattr(op)
	case opPunch:
		return t.punch(op)
	default:
		return syscall.ENOSYS
	}
}
