package server

import (
	"errors"
	"fmt"
	"log"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/backup/internal/archive"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// takeChanges logs a change set, shows its hash, and commits it only when told to.
func (x *session) takeChanges(begin wire.Frame) error {
	var start wire.Start
	if err := begin.Decode(&start); err != nil {
		return err
	}
	x.BeginHash()
	defer x.takeOver()()
	set, err := x.volume.Begin(start, x.quota)
	if err != nil {
		return x.withWayToRoom(err)
	}
	err = x.logAndCommit(set)
	if set.Close(); err != nil {
		return x.withWayToRoom(err)
	}
	log.Printf("%.12s: checkpoint %d is committed", x.key, start.Number)
	if x.server.Keep > 0 {
		if _, err := x.volume.prune(x.server.Keep); err != nil { // the next commit tries again
			log.Printf("%.12s: pruning: %q", x.key, err.Error())
		}
	}
	return x.Send(wire.Done, nil, nil)
}

// withWayToRoom names only what this server permits.
func (x *session) withWayToRoom(err error) error {
	const raise = "'tfs backup allow DIR %v --quota SIZE' on the server gives the volume more space"
	switch {
	case !errors.Is(err, syscall.EDQUOT):
		return err
	case x.server.AppendOnly:
		return fmt.Errorf("%w.\n  "+raise+", and only --keep of 'tfs backup serve' removes old checkpoints there", err, x.key)
	}
	return fmt.Errorf("%w.\n  'tfs backup prune STORE URL --keep N' removes old checkpoints, and "+raise, err, x.key)
}

func (x *session) logAndCommit(set *archive.ChangeSet) error {
	if err := x.Send(wire.Done, nil, nil); err != nil {
		return err
	}
	frame, err := x.Receive()
	for ; err == nil && frame.Kind == wire.Changes; frame, err = x.Receive() {
		found, err := frame.Changes()
		if err == nil {
			err = set.Add(found, frame.Blocks)
		}
		if err != nil {
			return err
		}
	}
	var summary wire.Summary
	switch {
	case err != nil:
		return fmt.Errorf("a change set was given up: %w", err)
	case frame.Kind != wire.Finish || frame.Decode(&summary) != nil || len(summary.Label) > wire.MaxLabel ||
		max(len(summary.Slots), len(summary.Record)) > blockproto.MaxRecord:
		return errOutOfTurn
	}
	if err := x.Send(wire.Done, x.EndHash(), nil); err != nil {
		return err
	}
	if err := x.expect(wire.Commit, nil); err != nil {
		return err
	}
	return set.Commit(summary)
}

func (x *session) prune(frame wire.Frame) error {
	var keep backupproto.Number
	if err := frame.Decode(&keep); err != nil {
		return err
	}
	if x.server.AppendOnly {
		return fmt.Errorf("%w: it lets no client remove checkpoints", ipc.ErrDenied)
	}
	if !x.volume.changing.TryLock() {
		return errBusy
	}
	removed, err := x.volume.prune(int(keep))
	if x.volume.changing.Unlock(); err != nil {
		return err
	}
	log.Printf("%.12s: %d checkpoints are removed", x.key, removed)
	return x.Send(wire.Done, new(backupproto.Number(removed)), nil)
}
