package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/internal/command/backup"
	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/files/transfer"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/l4linux-shim/storedir"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// A fullRestore replaces a whole volume by a checkpoint of a backup.
type fullRestore struct {
	options     system.Options
	staged      system.Options
	replacement system.Resumable // once there is a checkpoint to stage
	bookmark    bookmark         // says that the staged store is of that checkpoint
	hasResumed  bool
	checkpoint  backupproto.Checkpoint
	// isSameVolume says that the store has proved to hold an earlier or later state of this volume.
	isSameVolume bool
}

// newFullRestore applies --shim only to the new store. The old store is read as the kind that it is.
func (c *restoreCommand) newFullRestore(g *globals) (r *fullRestore, err error) {
	if g.Line != (line{}) {
		return nil, errLineUnused
	}
	asked, r := g.Shim, &fullRestore{}
	g.Shim = shim.AsFound
	if r.options, err = g.options(c.store, sealedproto.ModeAdopt); err != nil {
		return nil, err
	}
	found, err := r.options.StoreUse().Detect()
	r.staged = r.options
	r.staged.IsStaged, r.staged.Shim = true, cmp.Or(asked, found)
	return r, cmp.Or(err, r.checkUnused())
}

func (c *restoreCommand) restoreAll(g *globals, remote backup.Remote) error {
	_, missing := os.Lstat(c.Store)
	if missing == nil || strings.Contains(c.Store, "://") {
		if _, err := c.resolved(); err != nil {
			return err
		}
	}
	if missing == nil {
		if err := storedir.Check(c.Store); err != nil {
			return err
		}
	}
	r, err := c.newFullRestore(g)
	if err != nil {
		return err
	}
	isVerified, err := c.stage(r, remote)
	if isVerified {
		err = r.finish(g)
	}
	r.end(isVerified || exit.Of(err) == exit.Integrity)
	if err != nil && missing != nil {
		_ = os.Remove(c.Store) // if it is still empty
	}
	return err
}

// stage fetches and verifies the checkpoint. It starts again from nothing if the data that an earlier try has left is
// damaged.
func (c *restoreCommand) stage(r *fullRestore, remote backup.Remote) (isVerified bool, err error) {
	err = unlock(r.options, func(s *session, isWhole bool) error {
		r.isSameVolume = isWhole
		return s.withBackup(remote, func(client *backup.Client) (err error) {
			if r.checkpoint, err = client.Choose(c.number()); err != nil {
				return err
			}
			return r.fetch(s, client)
		})
	})
	if err == nil {
		err = r.verify()
	}
	if r.hasResumed && (exit.Of(err) == exit.Integrity || exit.Of(err) == exit.Freshness) {
		fmt.Fprintln(os.Stderr, "The data that an earlier try has fetched may be the cause of the failure, so all is fetched again.")
		r.end(true)
		return c.stage(r, remote)
	}
	return err == nil, err
}

// end removes the staged store if isOver is set, and otherwise keeps it for the next try.
func (r *fullRestore) end(isOver bool) {
	if r.replacement == nil {
		return
	}
	for _, kept := range r.replacement.Kept() {
		fmt.Fprintf(os.Stderr, "What the store held before is kept in %s, for you to remove.\n", text.Quote(join(r.options.Store, kept)))
	}
	var err error
	if isOver {
		err = errors.Join(r.bookmark.remove(), r.replacement.Close())
	} else {
		fmt.Fprintf(os.Stderr, "What was fetched is kept in %s. Run the restore again to go on, or remove that directory.\n", text.Quote(join(r.options.Store, ".restoring")))
		err = r.replacement.Suspend()
	}
	if r.replacement, r.hasResumed = nil, false; err != nil { // it changes nothing about the restore
		fmt.Fprintf(os.Stderr, "tfs: warning: the restore has left files behind: %v\n", err)
	}
}

func (r *fullRestore) checkUnused() error {
	var others status
	if err := others.addOthers(r.options.State, resolve(r.options.Store)); err != nil || !others.InUse {
		return err
	}
	return ipc.Explain(syscall.EBUSY, "the volume is mounted or in use, so it cannot be replaced; unmount it first, or restore single paths with --path PATH")
}

func (r *fullRestore) fetch(s *session, client *backup.Client) error {
	fmt.Fprintf(os.Stderr, "Going back to %v.\n", reportOf(&r.checkpoint))
	if !r.isSameVolume {
		fmt.Fprintln(os.Stderr, "After the restore, this machine refuses every other copy of the store.")
	} else if info, err := s.Info(); err == nil && info.Version != r.checkpoint.State.Sequence {
		fmt.Fprintf(os.Stderr, "The store's version %d is given up.\n", info.Version)
	}
	r.bookmark = bookmarkOf(r.options.State, resolve(r.options.Store), "staged", r.checkpoint.State.String(), string(r.staged.Shim))
	_, isStaged := r.bookmark.read()
	replacement, err := r.options.ResumeReplacement(isStaged)
	if err != nil {
		return err
	}
	if r.replacement, r.hasResumed = replacement, isStaged; !isStaged {
		if err := r.bookmark.write(transfer.Bookmark{}); err != nil {
			return err
		}
	}
	return withTransferProgress(client, "fetching", reportOf(&r.checkpoint).Bytes, func() error { return client.Fetch(&r.checkpoint, r.staged.StoreUse()) })
}

func (r *fullRestore) verify() error {
	hasOpened := false
	err := withVolume(backup.Expecting(r.staged, &r.checkpoint, sealedproto.ModeStale), func(s *session) error {
		hasOpened = true
		tally := exit.Tally{Program: program}
		damaged := verify(s, &tally, nil).damaged
		for _, d := range damaged {
			fmt.Fprintf(os.Stderr, "%s: %s\n", text.Quote(d.Path), d.Cause)
		}
		if len(damaged) > 0 {
			return fmt.Errorf("%w: checkpoint %d is damaged, and nothing was replaced.\n"+
				"  'tfs backup restore STORE URL --checkpoint N' restores another checkpoint. If the volume still opens, --path PATH restores the intact files of the damaged checkpoint", ipc.ErrIntegrity, r.checkpoint.Number)
		}
		return tally.Worst.Err()
	})
	if err != nil && !hasOpened {
		return backup.OfCheckpoint(r.checkpoint.Number, err)
	}
	return err
}

func (r *fullRestore) finish(g *globals) error {
	if err := r.checkUnused(); err != nil {
		return err
	}
	if err := g.storeLock.take(true); err != nil {
		return err
	}
	if err := cmp.Or(r.bookmark.remove(), g.replaceMark.set()); err != nil {
		return err
	}
	var volume string
	err := r.replacement.Commit(!r.isSameVolume)
	if err == nil {
		err = withVolume(backup.Expecting(r.options, &r.checkpoint, sealedproto.ModeAdopt), func(s *session) error {
			info, err := s.Info()
			volume = info.ID
			if err = cmp.Or(err, s.resealAdopted()); err == nil {
				s.addSecondCopies()
			}
			return err
		})
	}
	if err != nil {
		return fmt.Errorf("the restore is not finished: %w\n  Run the restore again", err)
	}
	fmt.Fprintf(os.Stderr, "Restored and verified checkpoint %d of volume %s. Every state that was given up is refused from now on.\nA backup holds no snapshots, so the volume has none.\n", r.checkpoint.Number, volume)
	if !g.JSON {
		return nil
	}
	return text.WriteJSON(os.Stdout, reportOf(&r.checkpoint))
}

// addSecondCopies stores twice the blocks that many files depend on, because a backup does not say which blocks those
// are. The restore is valid even if this fails.
func (s *session) addSecondCopies() {
	if err := s.compact(0); err != nil && !errors.Is(err, errOldBlockServer) && !isUndeleted(err) {
		fmt.Fprintf(os.Stderr, "tfs: warning: directories are stored only once until 'tfs compact STORE' has succeeded: %v\n", err)
	}
}
