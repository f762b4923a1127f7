package cli

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/machines"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

type compactCommand struct {
	store
	Grace time.Duration `placeholder:"TIME" default:"720h" help:"Keep data for another machine only if that machine has written within this time (default ${default})."`
}

func (*compactCommand) Help() string {
	return `A store frees most unused space by itself, and this command frees the rest. It works while the volume is mounted, and is safe to interrupt.

In a store that was upgraded from format 1, the command first verifies the volume, and then converts all data that is still in format 1.

Take care with a short --grace. A machine that has been silent for longer than the grace time loses the changes that it has not yet delivered.`
}

// Validate is called by the parser.
func (c *compactCommand) Validate() error {
	if c.Grace < 0 {
		return errors.New("--grace must not be less than zero")
	}
	return nil
}

type compactReport struct {
	Before   uint64 `json:"bytes_before,omitzero"` // unknown for format 1
	After    uint64 `json:"bytes_after"`
	Awaited  uint64 `json:"bytes_awaited"`
	Upgraded bool   `json:"finished_upgrade"`

	keepsFormat1 bool
	undeleted    error // why the store still holds files that nothing needs
}

func (c *compactCommand) Run(g *globals) error {
	return g.open(c.store, sealedproto.ModeWrite, func(s *session) error {
		before, err := s.storeStatus()
		if err == nil && (before.HadLines || s.IsGuest()) { // compaction removes nothing while the store has several lines
			var merged machines.Report
			merged, err = s.reconcileWhenIdle(system.Reconciling{Policy: machines.MergeIfSure, AbsorbsAll: true})
			printNotes(mergeNotes(&merged))
		}
		if err == nil && before.HasBase {
			err = checkWhole(s)
		}
		if err == nil {
			err = s.compact(max(c.Grace, time.Nanosecond))
		}
		var undeleted error
		if isUndeleted(err) {
			undeleted = err
		} else if err != nil {
			return err
		}
		after, err := s.storeStatus()
		if err != nil {
			return err
		}
		report := compactReport{After: after.Stored, Awaited: after.Awaited, Upgraded: before.HasBase && !after.HasBase, keepsFormat1: after.HasBase, undeleted: undeleted}
		if !before.HasBase {
			report.Before = before.Stored
		}
		return report.print(g.JSON)
	})
}

// checkWhole verifies the volume before an upgrade is finished. Only the volume knows which files of format 1 should
// exist, so a file that a sync client has yet to deliver would otherwise be lost.
func checkWhole(s *session) error {
	tally := exit.Tally{Program: program}
	if damaged := verify(s, &tally, nil).damaged; len(damaged) > 0 {
		return fmt.Errorf("%w: %s is damaged, so the upgrade was not finished.\n"+
			"  If a sync client is still delivering the store, wait for it. Otherwise run 'tfs check STORE --repair' first", ipc.ErrIntegrity, text.Quote(damaged[0].Path))
	}
	return tally.Worst.Err()
}

func (r compactReport) print(asJSON bool) error {
	if r.Upgraded {
		fmt.Fprintf(os.Stderr, "Finished the upgrade to format 2. The store takes %s.\n", text.Size(int64(r.After)))
	} else if r.keepsFormat1 {
		fmt.Fprintf(os.Stderr, "The segments take %s. The files of format 1 are kept until the volume's other machines have written again.\n", text.Size(int64(r.After)))
	} else {
		fmt.Fprintf(os.Stderr, "The store took %s, and takes %s.\n", text.Size(int64(r.Before)), text.Size(int64(r.After)))
	}
	if r.Awaited > 0 {
		why := "for a backup that is under way, or until the volume's other machines have written again"
		if r.undeleted != nil {
			why = "although the volume no longer uses them"
		}
		fmt.Fprintf(os.Stderr, "Of that, %s are kept %s.\n", text.Size(int64(r.Awaited)), why)
	}
	if r.undeleted != nil {
		fmt.Fprintf(os.Stderr, "tfs: warning: unused files could not be deleted: %v.\n  Once the store allows deletions, run 'tfs compact STORE' again\n", r.undeleted)
	}
	if asJSON {
		return text.WriteJSON(os.Stdout, r)
	}
	return nil
}

var errOldBlockServer = errors.New("the block server is one of an earlier release")

// isUndeleted reports whether the block server has done what it was asked, except that the storage has not deleted
// files.
func isUndeleted(err error) bool { return errors.Is(err, syscall.ENOTEMPTY) }

// askStore makes a call to the block server. The answer is not trusted, and an error in it is shown only as quoted
// text.
func (s *session) askStore(op ipc.Op, request, reply ipc.Message) error {
	blocks, err := s.Grant("blocks", "", map[bool]ipc.Rights{false: ipc.Read, true: ipc.ReadWrite}[op&ipc.NeedsWrite != 0])
	if err != nil {
		return err
	}
	defer blocks.Close()
	timeout := s.options.StoreUse().Timeout
	if op&ipc.NeedsWrite != 0 || s.options.Mode.Writes() || s.IsGuest() { // the call may have to wait for a checkpoint
		timeout *= 20
	}
	if err := blocks.CallWithin(timeout, op, request, reply); errors.Is(err, syscall.ENOSYS) {
		return errOldBlockServer
	} else if isUndeleted(err) {
		return ipc.Explain(err, "the store reports "+ipc.Quote(err))
	} else if err != nil {
		return fmt.Errorf("the store reports %s", ipc.Quote(err))
	}
	return nil
}

func (s *session) storeStatus() (status blockproto.Status, err error) {
	err = s.askStore(blockproto.OpStatus, nil, &status)
	return status, err
}

// lacksFiles is false if the store does not say.
func (s *session) lacksFiles() bool {
	status, err := s.storeStatus()
	return err == nil && status.IsIncomplete
}

// compact runs rounds of compaction until the block server is done. A grace of 0 means the default.
func (s *session) compact(grace time.Duration) error {
	if err := s.nameSharedContainers(); err != nil {
		return err
	}
	const maxRounds = 100_000 // enough to move 25 TiB
	for round := range maxRounds {
		var advice blockproto.Advice
		if err := s.askStore(blockproto.OpCompact, &blockproto.Compaction{Begins: round == 0, Grace: grace}, &advice); err != nil || !advice.WantsCheckpoint {
			return err
		}
		if err := s.Root.Capability().Call(fsproto.OpCheckpoint, nil, nil); err != nil {
			return err
		}
	}
	return errors.New("the compaction was stopped, since the block server keeps asking for more rounds")
}

// nameSharedContainers tells the block server which containers many files depend on, so that it stores them twice. A
// restore or an upgrade does not carry this information.
func (s *session) nameSharedContainers() error {
	shared := blockproto.Containers{0} // the inode file
	for first := fsproto.FileNumber(0); ; first += fsproto.InodesPerCall {
		var part fsproto.Inodes
		if err := s.Root.Capability().Call(fsproto.OpInodes, &fsproto.Cursor{File: first}, &part); err != nil {
			return err
		}
		for i, inode := range part.List {
			if inode.Mode != 0 && inode.Mode.Kind() != fsproto.KindRegular && inode.Size > 0 {
				shared = append(shared, blockproto.Container(first)+blockproto.Container(i))
			}
		}
		if len(part.List) < fsproto.InodesPerCall {
			break
		}
	}
	for some := range slices.Chunk(shared, fsproto.InodesPerCall) {
		if err := s.askStore(blockproto.OpKeepTwice, &some, nil); err != nil {
			return err
		}
	}
	return nil
}
