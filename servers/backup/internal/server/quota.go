package server

import (
	"cmp"
	"errors"
	"fmt"
	"log"
	"slices"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/archive"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/retention"
)

func (s *Server) prunes() bool { return s.Keep != retention.Rules{} }

// quotaOfNext returns the quota for the next checkpoint. A checkpoint that fits the quota by itself may exceed it
// together with older ones, if those can be removed afterwards. The newest checkpoint cannot be removed beforehand, and
// would otherwise keep all later ones out.
func (x *session) quotaOfNext() (archive.Quota, error) {
	checkpoints, bytes, err := x.volume.Usage()
	quota := archive.Quota{Bytes: x.quota, IsOfNewest: x.server.prunes() || checkpoints <= 1 && !x.server.AppendOnly}
	if err == nil && x.server.prunes() && (bytes > x.quota || checkpoints >= archive.MaxCheckpoints) {
		// A client that prevents pruning must not grow without bound. Damage is not the client's fault, and ends with
		// the next checkpoint.
		failure := x.pruneByRules(x.quota)
		quota.IsOfNewest = failure == nil || errors.Is(failure, ipc.ErrIntegrity) || checkpoints <= 1
	}
	return quota, err
}

// pruneByRules prunes as the server's rules say. The caller must hold the volume's changing lock.
func (x *session) pruneByRules(quota uint64) error {
	rules := x.server.Keep
	removed, err := x.volume.prune(archive.Policy{Quota: quota, MakesFit: true, Keeps: func(_ []backupproto.Number, times []time.Time) []bool {
		kept := rules.Keeps(times)
		for i := range kept {
			isOfUnknownAge := rules.HasPeriods() && times[i].IsZero()
			kept[i] = (kept[i] || isOfUnknownAge) && len(kept)-i < archive.MaxCheckpoints
		}
		return kept
	}})
	if removed > 0 {
		log.Printf("%.12s: checkpoints removed: %d", x.key, removed)
	}
	if err != nil {
		log.Printf("%.12s: pruning: %q", x.key, err.Error())
	}
	return err
}

// measureRest lets the client finish a change set that the disk has no room for, and returns the bytes of its further blocks.
func (x *session) measureRest(last wire.Frame) (bytes uint64, err error) {
	for frame := last; frame.Kind != wire.Finish; bytes += uint64(len(frame.Blocks)) {
		if progress := (wire.Progress{}); frame.Kind == wire.Reach && frame.Decode(&progress) == nil && progress.Save {
			err = x.Send(wire.Done, nil, nil) // this only lets the client go on; the next try asks what was really saved
		}
		if err == nil {
			frame, err = x.Receive()
		}
		if err != nil || bytes > x.quota || frame.Kind == wire.Abandon {
			return 0, cmp.Or(err, error(syscall.EDQUOT))
		}
	}
	return bytes, nil
}

// makeRoom removes old checkpoints, but only if doing so frees the needed bytes. A backup that cannot fit must not cost
// the history.
func (x *session) makeRoom(needed uint64) bool {
	_, before, err := x.volume.Usage()
	const slack = 256 << 10
	if needed += slack + before/128; err != nil || needed >= before { // the index needs room too
		return false
	}
	_ = x.pruneByRules(min(before-needed, x.quota)) // what counts is the outcome
	_, after, err := x.volume.Usage()
	return err == nil && after <= before-needed
}

// afterLackOfRoom frees what may be in the way of another try. Otherwise it names the remedies that this server permits.
func (x *session) afterLackOfRoom(err error, needed uint64, hasResumed bool) error {
	// What was saved may hold files that the volume no longer has.
	hasMadeRoom := needed > 0 && x.makeRoom(needed) || hasResumed && x.volume.DiscardUnfinished() == nil
	remedy := fmt.Sprintf("'tfs backup allow DIR %v --quota SIZE' on the server gives the volume more space", x.key)
	if errors.Is(err, syscall.ENOSPC) || x.server.IsLocal {
		remedy = "Free some space on its disk"
	}
	switch {
	case x.server.prunes(): // the server has already removed what would help
	case x.server.AppendOnly:
		remedy += ", and only --keep of 'tfs backup serve' removes old checkpoints there"
	default:
		remedy = "'tfs backup prune STORE URL --keep N' removes old checkpoints. " + remedy
	}
	if err = fmt.Errorf("%w.\n  %s", err, remedy); hasMadeRoom && x.IsExtended() {
		return ipc.Explain(syscall.EAGAIN, err.Error())
	}
	return err
}

func policyOf(frame wire.Frame) (policy archive.Policy, err error) {
	if frame.Kind == wire.Prune {
		var last backupproto.Number
		err = frame.Decode(&last)
		return archive.Policy{Keeps: archive.KeepLast(int(last))}, err
	}
	var retained backupproto.Retained
	err = frame.Decode(&retained)
	slices.Sort(retained.Others)
	policy.Keeps = func(numbers []backupproto.Number, _ []time.Time) (kept []bool) {
		for _, number := range numbers {
			_, isNamed := slices.BinarySearch(retained.Others, number)
			kept = append(kept, isNamed || number >= retained.From)
		}
		return kept
	}
	return policy, err
}

func (x *session) prune(frame wire.Frame) error {
	policy, err := policyOf(frame)
	if policy.Quota = x.quota; err != nil {
		return err
	}
	if x.server.AppendOnly {
		return fmt.Errorf("%w: the server is append-only, and lets no client remove checkpoints", ipc.ErrDenied)
	}
	if !x.volume.changing.TryLock() {
		return errBusy
	}
	removed, err := x.volume.prune(policy)
	if x.volume.changing.Unlock(); archive.IsFull(err) {
		return fmt.Errorf("%w. Checkpoints removed so far: %d.\n  Free 16 MiB on its disk, and prune again", err, removed)
	} else if err != nil {
		return err
	}
	log.Printf("%.12s: checkpoints removed: %d", x.key, removed)
	return x.Send(wire.Done, new(backupproto.Number(removed)), nil)
}
