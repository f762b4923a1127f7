package server

import (
	"cmp"
	"errors"
	"fmt"
	"log"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/internal/archive"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// takeChanges logs a change set and sends its hash. It commits only when the client asks.
func (x *session) takeChanges(begin wire.Frame) error {
	var from wire.Resumption
	var request ipc.Message = &from.Start
	if begin.Kind == wire.Resume {
		request = &from
	}
	if err := begin.Decode(request); err != nil {
		return err
	}
	x.BeginHash()
	defer x.takeOver()()
	set, err := x.begin(from)
	var needed uint64 // the bytes that the disk lacks, if the server may prune to make room
	if err == nil {
		var last wire.Frame
		last, err = x.logAndCommit(set)
		if set.Close(); errors.Is(err, syscall.ENOSPC) && x.server.prunes() {
			if rest, err := x.measureRest(last); err == nil {
				needed = set.Unsaved() + rest + 1
			}
		}
	}
	if errors.Is(err, archive.ErrCannotResume) {
		return ipc.Explain(syscall.EAGAIN, err.Error()+"; try again")
	}
	if archive.IsFull(err) {
		return x.afterLackOfRoom(err, needed, len(from.Token) > 0)
	}
	if err != nil {
		return err
	}
	log.Printf("%.12s: checkpoint %d is committed", x.key, from.Number)
	if x.server.prunes() {
		_ = x.pruneByRules(x.quota) // after a failure, the next backup tries again
	}
	x.volume.RenewReserve()
	return x.Send(wire.Done, nil, nil)
}

func (x *session) begin(from wire.Resumption) (*archive.ChangeSet, error) {
	quota, err := x.quotaOfNext()
	switch {
	case err != nil:
		return nil, err
	case len(from.Token) > 0:
		return x.volume.Resume(from, quota)
	}
	return x.volume.Begin(from.Start, quota)
}

// logChanges logs the frames of a change set, and returns the first frame that is no part of the changes.
func (x *session) logChanges(set *archive.ChangeSet) (frame wire.Frame, err error) {
	for err = x.Send(wire.Done, nil, nil); err == nil; {
		if frame, err = x.Receive(); err != nil {
			break
		}
		switch frame.Kind {
		case wire.Changes:
			found, err := frame.Changes()
			if err == nil {
				err = set.Add(found, frame.Blocks)
			}
			if err != nil {
				return frame, err
			}
		case wire.Reach:
			isSaved, failure := reach(set, frame)
			if failure != nil {
				return frame, failure
			}
			if isSaved {
				err = x.Send(wire.Done, nil, nil)
			}
		case wire.Ping:
		default:
			return frame, nil
		}
	}
	return frame, saveInterrupted(set, err)
}

func reach(set *archive.ChangeSet, frame wire.Frame) (isSaved bool, err error) {
	var progress wire.Progress
	if err := frame.Decode(&progress); err != nil {
		return false, err
	}
	if err := set.Reach(progress.Token); err != nil || !progress.Save {
		return false, err
	}
	return true, set.Save()
}

// saveInterrupted saves what has come over a connection that is lost.
func saveInterrupted(set *archive.ChangeSet, lost error) error {
	if errors.Is(lost, ipc.ErrProtocol) {
		return lost
	}
	return cmp.Or(set.Save(), fmt.Errorf("a change set was cut short: %v", lost)) //nolint:errorlint // its errno is not the storage's
}

// logAndCommit also returns the last frame of the changes that it has received.
func (x *session) logAndCommit(set *archive.ChangeSet) (wire.Frame, error) {
	frame, err := x.logChanges(set)
	if err != nil {
		return frame, err
	}
	return frame, x.commit(set, frame)
}

func (x *session) commit(set *archive.ChangeSet, frame wire.Frame) error {
	var summary wire.Summary
	switch {
	case frame.Kind == wire.Abandon:
		return errors.New("the client has given up a change set")
	case frame.Kind != wire.Finish || frame.Decode(&summary) != nil || len(summary.Label) > wire.MaxLabel ||
		max(len(summary.Slots), len(summary.Record)) > blockproto.MaxRecord:
		return errUnexpectedFrame
	}
	err := x.Send(wire.Done, x.EndHash(), nil)
	if err == nil {
		err = x.expect(wire.Commit, nil)
	}
	if err != nil {
		return saveInterrupted(set, err)
	}
	var now time.Time
	if x.server.Keep.HasPeriods() {
		now = time.Now()
	}
	return set.Commit(summary, now)
}
