package segments

import (
	"slices"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/index"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// retention is what a checkpoint records about the snapshots; see retired.go.
type retention struct {
	era         index.Era
	snapshots   blockproto.Snapshots
	retiredRoot index.Entry
}

func (r *retention) wire(c *ipc.Codec) {
	r.era.Wire(c)
	r.snapshots.Wire(c)
	r.retiredRoot.Wire(c)
}

func (r *retention) isValid() bool {
	var before blockproto.Snapshot
	return r.era <= blockproto.LastSnapshot && !slices.ContainsFunc(r.snapshots, func(number blockproto.Snapshot) bool {
		isInOrder := before < number && number <= r.era
		before = number
		return !isInOrder
	})
}

// withSnapshots returns the retention after a checkpoint that names the wanted snapshots. The caller fills in its root.
func (r retention) withSnapshots(wanted blockproto.Snapshots) (retention, error) {
	next := retention{era: r.era}
	for _, number := range wanted {
		if _, isKnown := slices.BinarySearch(r.snapshots, number); isKnown || number > r.era { // any other snapshot was lost with an earlier line
			next.era, next.snapshots = max(next.era, number), append(next.snapshots, number)
		}
	}
	if !next.isValid() || len(wanted) > blockproto.MaxSnapshots {
		return r, syscall.EINVAL
	}
	return next, nil
}

// losesAny reports whether next lacks one of r's snapshots.
func (r retention) losesAny(next retention) bool {
	stay, _ := slices.BinarySearch(next.snapshots, r.era+1)
	return stay < len(r.snapshots)
}

// Held is [blockproto.OpHeld].
func (s *Store) Held(first blockproto.Snapshot) (*blockproto.Held, error) {
	const perReply = 4096
	s.view.RLock()
	defer s.view.RUnlock()
	skipped, _ := slices.BinarySearch(s.snapshots, first)
	held := &blockproto.Held{Snapshots: s.snapshots[skipped:min(skipped+perReply, len(s.snapshots))]}
	held.Alone = make([]uint64, len(held.Snapshots))
	return held, s.eachRetired(func(e index.Entry) {
		bytes := uint64(e.Blocks()) * slotSize
		if e.HasTwoCopies() {
			bytes *= 2
		}
		held.Total += bytes
		if needing := snapshotsNeeding(s.snapshots, retiredFrom(e)); len(needing) == 1 {
			if i, isListed := slices.BinarySearch(held.Snapshots, needing[0]); isListed {
				held.Alone[i] += bytes
			}
		}
	})
}
