package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/apps/internal/command/backup"
	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// A repairRun is one 'tfs check --repair'.
//
// Opening a volume for repair already commits, and gives up what the journal cannot replay. So the repair begins with a
// rehearsal: a dry run in the one mode that changes neither the store nor the anchor. The rehearsal finds I/O errors
// and a missing backup, and shows the loss. The opening for repair must then replay the journal exactly as the
// rehearsal did.
type repairRun struct {
	*checkCommand
	globals *globals
	options system.Options

	sound    *checkReport   // the rehearsal's, if it has found nothing to repair
	accepted *lossEstimate  // the loss that was shown, and that the repair may cause
	replay   fsproto.Replay // the rehearsal's
}

// unrehearsed takes the place of a replay's digest if there was no replay. It matches no real digest.
const unrehearsed = "none"

func (r *repairRun) run() error {
	if err := r.rehearse(); err != nil {
		return err
	}
	if r.sound != nil { // what is left to prove is freshness
		return r.inMode(sealedproto.ModeRead, func(s *session) error {
			return (&checkRun{checkReport: *r.sound, session: s, tally: exit.Tally{Program: program}}).conclude(r.globals)
		})
	}
	bound := r.options
	bound.FSFlags = append(slices.Clone(bound.FSFlags), "--rehearsed="+cmp.Or(r.replay.Digest, unrehearsed))
	return withVolume(bound, func(s *session) error {
		s.options = r.options // with which a backup's checkpoint is opened
		e := checkAll(s)
		if e.tally.Worst == exit.Done { // an I/O error is no reason to give anything up
			e.tally.Add(r.withRepairSource(e, func(from *repairSource) error { return r.repair(e, from) }))
		}
		return e.conclude(r.globals)
	})
}

func (r *repairRun) inMode(mode sealedproto.Mode, use func(*session) error) error {
	options := r.options
	options.Mode = mode
	return withVolume(options, use)
}

func (r *repairRun) rehearse() error {
	var e *checkRun
	var info fsproto.VolumeInfo
	err := r.inMode(sealedproto.ModeStale, func(s *session) (err error) {
		if info, err = s.Info(); err != nil || s.IsGuest() { // the opening for repair says to unmount it
			return err
		}
		if err := s.Root.Capability().Call(fsproto.OpReplay, nil, &r.replay); err != nil {
			return err
		}
		switch e = checkAll(s); {
		case e.tally.Worst != exit.Done:
		case len(e.Damaged) == 0 && !s.lacksFiles(): // a store can go on without missing files only after a repair has committed
			r.sound = &e.checkReport
		default:
			e.tally.Add(r.withRepairSource(e, e.estimateLoss))
		}
		if e.tally.Worst != exit.Done && info.Skipped > 0 {
			return e.tally.Worst.Err()
		}
		if r.mayStop(e) {
			e.listForeignFiles()
		}
		return nil
	})
	if err != nil || e == nil || r.sound != nil {
		return err
	}
	if r.mayStop(e) {
		if err := r.proveFreshness(info); err != nil {
			return err
		}
	}
	if e.tally.Worst == exit.Done && r.accept(e) {
		return nil
	}
	return e.report(r.globals)
}

// mayStop reports whether the command may end after the rehearsal, because of a failure or a major loss.
func (r *repairRun) mayStop(e *checkRun) bool {
	return e.tally.Worst != exit.Done || e.Loss != nil && e.Loss.isMajor() && !r.AcceptMajorLoss
}

// accept shows the loss unless it has been accepted already, and reports whether the repair may cause it.
func (r *repairRun) accept(e *checkRun) bool {
	if r.accepted != nil && r.accepted.Loss == e.Loss.Loss && r.accepted.FromBackup == e.Loss.FromBackup {
		return true
	}
	if e.Loss.show(e.Damaged); !e.Loss.isMajor() || r.AcceptMajorLoss || userAccepts() {
		r.accepted = e.Loss
		return true
	}
	e.Refused = true
	e.tally.Add(e.Loss.refusal())
	return false
}

// proveFreshness keeps a store that was rolled back from being called damaged. It leaves a store
// that is ahead of its anchor to the opening for repair, since even a reader would move that anchor.
func (r *repairRun) proveFreshness(info fsproto.VolumeInfo) error {
	if info.Anchored != 0 && info.Anchored < info.Version {
		return nil
	}
	err := r.inMode(sealedproto.ModeRead, func(*session) error { return nil })
	if errors.Is(err, ipc.ErrIntegrity) {
		return nil
	}
	return err
}

// withRepairSource runs use on the backup's newest checkpoint. It passes nil if no backup was named or nothing is
// damaged, and fails if the backup cannot be reached.
func (r *repairRun) withRepairSource(e *checkRun, use func(*repairSource) error) error {
	if r.From == nil || len(e.Damaged) == 0 {
		return use(nil)
	}
	remote, err := r.remote(r.globals, r.store, *r.From, backup.Reads)
	if err != nil {
		return err
	}
	return e.session.withBackup(remote, func(server *backup.Client) error {
		var checkpoint backupproto.Checkpoint
		if checkpoint, err = server.Choose(0); err != nil {
			return err
		}
		return server.Browse(&checkpoint, func(past *system.Volume) error {
			return use(newRepairSource(e.session.Root, past.Root, checkpoint.Number, e.Damaged))
		})
	})
}

// repair counts the loss again, since the store may have changed after the rehearsal.
func (r *repairRun) repair(e *checkRun, from *repairSource) (err error) {
	if e.structure != nil {
		if e.structure, err = e.structure.Limit(e.intact.has); err != nil {
			return err
		}
	}
	if err := e.estimateLoss(from); err != nil {
		return err
	}
	if !r.accept(e) {
		if e.Loss.Records > 0 {
			fmt.Fprintln(os.Stderr, "tfs: the journal has been replayed for good, and has lost no more than the first estimate showed")
		}
		return nil
	}
	if err = e.repairVolume(from); err == nil {
		e.checkStructure(e.session, &e.tally)
	}
	return err
}

// estimateLoss counts a damaged file as safe only if the backup is known to have it unchanged. The backup may have an
// older version of any other file, or none.
func (e *checkRun) estimateLoss(from *repairSource) error {
	if e.structure == nil {
		return errors.New("the volume is changing, so the loss cannot be counted")
	}
	loss, err := e.structure.Loss(func(file fsproto.FileNumber) bool { return e.intact.has(file) || from.has(file) })
	if err != nil {
		return err
	}
	if e.Loss = (&lossEstimate{Loss: loss, FromBackup: from.unchangedFiles()}); !e.Loss.losesNothing() && e.session.lacksFiles() {
		e.Loss.holders = strings.Join(e.session.otherMachines(), " or ")
	}
	return nil
}
