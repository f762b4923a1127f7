package server

import (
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

// quotaOfNext lets a checkpoint that fits the quota by itself exceed it together with older ones, if those
// can be removed afterwards. The last one cannot be removed before, and would otherwise keep all others out.
func (x *session) quotaOfNext() (archive.Quota, error) {
	checkpoints, bytes, err := x.volume.Usage()
	if err == nil && x.server.prunes() && (bytes > x.quota || checkpoints >= archive.MaxCheckpoints) {
		x.pruneByRules(false)
		checkpoints, bytes, err = x.volume.Usage()
	}
	isOfNewest := x.server.prunes() && bytes <= x.quota || checkpoints <= 1 && (x.server.prunes() || !x.server.AppendOnly)
	return archive.Quota{Bytes: x.quota, IsOfNewest: isOfNewest}, err
}

// pruneByRules needs the right to change. If beforeNext, it also removes what the next checkpoint would displace.
func (x *session) pruneByRules(beforeNext bool) (removed int) {
	rules := x.server.Keep
	removed, err := x.volume.prune(archive.Policy{Quota: x.quota, MakesFit: true, Keeps: func(_ []backupproto.Number, times []time.Time) []bool {
		count := len(times)
		if beforeNext {
			times = append(times, time.Now().UTC())
		}
		kept := rules.Keeps(times)[:count]
		for i := range kept {
			isOfUnknownAge := rules.HasPeriods() && times[i].IsZero()
			kept[i] = (kept[i] || isOfUnknownAge) && count-i < archive.MaxCheckpoints
		}
		return kept
	}})
	if removed > 0 {
		log.Printf("%.12s: %d checkpoints are removed", x.key, removed)
	}
	if err != nil {
		log.Printf("%.12s: pruning: %q", x.key, err.Error())
	}
	return removed
}

// afterLackOfRoom frees what may be in the way of another try. Otherwise it names the remedies that this server permits.
func (x *session) afterLackOfRoom(err error, hasResumed bool) error {
	hasMadeRoom := hasResumed && x.volume.GiveUp() == nil // that may hold files which the volume no longer has
	if x.server.prunes() && errors.Is(err, syscall.ENOSPC) && x.pruneByRules(true) > 0 {
		hasMadeRoom = true
	}
	const prune = "'tfs backup prune STORE URL --keep N' removes old checkpoints"
	more := fmt.Sprintf("'tfs backup allow DIR %v --quota SIZE' on the server gives the volume more space", x.key)
	if errors.Is(err, syscall.ENOSPC) || x.server.IsLocal {
		more = "Free some space on its disk"
	}
	if x.server.AppendOnly {
		err = fmt.Errorf("%w.\n  %s, and only --keep of 'tfs backup serve' removes old checkpoints there", err, more)
	} else {
		err = fmt.Errorf("%w.\n  %s. %s", err, prune, more)
	}
	if hasMadeRoom && x.IsExtended() {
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
		return fmt.Errorf("%w: it lets no client remove checkpoints", ipc.ErrDenied)
	}
	if !x.volume.changing.TryLock() {
		return errBusy
	}
	removed, err := x.volume.prune(policy)
	if x.volume.changing.Unlock(); archive.IsFull(err) {
		return fmt.Errorf("%w. It has removed %d checkpoints.\n  Free 16 MiB on its disk, and prune again", err, removed)
	} else if err != nil {
		return err
	}
	log.Printf("%.12s: %d checkpoints are removed", x.key, removed)
	return x.Send(wire.Done, new(backupproto.Number(removed)), nil)
}
