package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"syscall"
	"text/tabwriter"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/files/versions"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

type snapshotCommand struct {
	Create  snapshotCreateCommand  `cmd:"" help:"Keep the volume's present state under a name."`
	List    snapshotListCommand    `cmd:"" help:"List the snapshots, and the space that each holds."`
	Rm      snapshotRmCommand      `cmd:"" help:"Remove snapshots."`
	Restore snapshotRestoreCommand `cmd:"" help:"Restore the volume, or one path, from a snapshot."`
}

// A snapshotName is never empty once it was given.
type snapshotName string

func (n *snapshotName) UnmarshalText(written []byte) error {
	if *n = snapshotName(written); len(written) == 0 || len(written) > fsproto.MaxSnapshotName {
		return fmt.Errorf("a snapshot's name has 1 to %d bytes", fsproto.MaxSnapshotName)
	}
	return nil
}

// past holds --at, the flag of the commands that can read a snapshot.
type past struct {
	At snapshotName `placeholder:"NAME" help:"Read this snapshot instead of the present state."`
}

// openAt is [globals.open] for reading.
func (g *globals) openAt(s store, at past, use func(*session) error) error {
	return g.open(s, sealedproto.ModeRead, func(s *session) error {
		if err := s.show(at); err != nil {
			return err
		}
		return use(s)
	})
}

func (s *session) show(at past) error {
	switch {
	case at.At == "":
		return nil
	case s.options.Share != nil:
		return errors.New("a share has no snapshots")
	}
	return s.ShowSnapshot(string(at.At))
}

type snapshotReport struct {
	Name  string    `json:"name"`
	Taken time.Time `json:"taken"`
	Files uint64    `json:"files"`
	// Held is reported by the untrusted block server, and cannot be verified.
	Held uint64 `json:"held_bytes"`
}

func snapshotReportOf(s fsproto.Snapshot) snapshotReport {
	return snapshotReport{Name: s.Name, Taken: s.Taken.Time().UTC(), Files: s.Files}
}

type snapshotCreateCommand struct {
	store
	Name snapshotName  `arg:"" optional:"" help:"The snapshot's name. The default is auto- followed by the time."`
	Keep versions.Keep `placeholder:"RULES" help:"Afterwards, remove the snapshots of the same series that these rules do not keep. Give a number, or a list such as hourly=24,daily=30."`
}

func (*snapshotCreateCommand) Help() string {
	return `A series is a set of snapshots whose names differ only in a number or a time at the end. The rules of --keep are last, hourly, daily, weekly, monthly and yearly. For example, daily=30 keeps the newest snapshot of each of the last 30 days that have a snapshot.`
}

func (c *snapshotCreateCommand) Run(g *globals) error {
	return g.open(c.store, sealedproto.ModeWrite, func(s *session) (err error) {
		var taken fsproto.Snapshot
		if c.Name == "" {
			taken, err = s.TakeDatedSnapshot("auto")
		} else {
			taken, err = s.TakeSnapshot(string(c.Name))
		}
		if err != nil {
			return err
		}
		if fmt.Fprintf(os.Stderr, "Took the snapshot %s of %s.\n", text.Quote(taken.Name), text.Count(taken.Files, "file")); c.Keep != (versions.Keep{}) {
			err = s.pruneSnapshots(c.Keep, taken.Name)
		}
		if err == nil && g.JSON {
			err = text.WriteJSON(os.Stdout, snapshotReportOf(taken))
		}
		return err
	})
}

// pruneSnapshots removes the snapshots that the rules do not keep. A snapshot that is open stays until the next time.
func (s *session) pruneSnapshots(keep versions.Keep, newest string) error {
	all, err := s.Snapshots()
	if err != nil {
		return err
	}
	surplus := keep.Surplus(all, newest)
	removed := len(surplus)
	if err = s.RemoveSnapshots(surplus...); errors.Is(err, syscall.EBUSY) {
		for _, name := range surplus {
			if err = s.RemoveSnapshots(name); errors.Is(err, syscall.EBUSY) {
				fmt.Fprintf(os.Stderr, "Kept %s, which is open.\n", text.Quote(name))
				removed, err = removed-1, nil
			} else if errors.Is(err, syscall.ENOENT) { // the first attempt has got so far
				err = nil
			} else if err != nil {
				break
			}
		}
	}
	if err == nil && removed > 0 {
		fmt.Fprintf(os.Stderr, "Removed %d of the older ones.\n", removed)
	}
	return err
}

type snapshotListCommand struct{ store }

func (*snapshotListCommand) Help() string {
	return `The column HOLDS is the space that only this snapshot needs. Removing the snapshot frees that space.`
}

func (c *snapshotListCommand) Run(g *globals) error {
	return g.open(c.store, sealedproto.ModeRead, func(s *session) error {
		all, err := s.Snapshots()
		if err != nil {
			return err
		}
		reports, total, err := s.withHeldSpace(all)
		if err != nil {
			return err
		}
		if g.JSON {
			return text.WriteJSON(os.Stdout, reports)
		}
		if len(reports) == 0 {
			fmt.Fprintln(os.Stderr, "The volume has no snapshots.")
			return nil
		}
		table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "NAME\tTAKEN\tFILES\tHOLDS")
		for _, r := range reports {
			fmt.Fprintf(table, "%s\t%s\t%d\t%s\n", text.Quote(r.Name), r.Taken.Local().Format(time.DateTime), r.Files, text.Size(int64(r.Held)))
		}
		defer fmt.Fprintf(os.Stderr, "Together they hold %s.\n", text.Size(int64(total)))
		return table.Flush()
	})
}

func (s *session) withHeldSpace(all fsproto.Snapshots) (reports []snapshotReport, total uint64, err error) {
	alone := map[blockproto.Snapshot]uint64{}
	for next, asked := blockproto.Snapshot(0), 0; asked < len(all); {
		var held blockproto.Held
		if err := s.askStore(blockproto.OpHeld, &next, &held); err != nil {
			return nil, 0, err
		}
		for i, number := range held.Snapshots[:min(len(held.Snapshots), len(held.Alone))] {
			alone[number], next = held.Alone[i], number+1
		}
		total, asked = held.Total, asked+cmp.Or(len(held.Snapshots), len(all))
	}
	reports = []snapshotReport{}
	for _, snapshot := range all {
		reports = append(reports, snapshotReportOf(snapshot))
		reports[len(reports)-1].Held = alone[snapshot.Number]
	}
	return reports, total, nil
}

type snapshotRmCommand struct {
	store
	Names []string `arg:"" name:"name" help:"The snapshots to remove."`
}

func (c *snapshotRmCommand) Run(g *globals) error {
	return g.open(c.store, sealedproto.ModeWrite, func(s *session) error { return s.RemoveSnapshots(c.Names...) })
}

type snapshotRestoreCommand struct {
	store
	Name snapshotName `arg:"" help:"The snapshot to restore from."`
	Path string       `placeholder:"PATH" default:"/" help:"Restore only this file or directory."`
}

func (*snapshotRestoreCommand) Help() string {
	return `Files below the path that the snapshot does not have are removed. The command first takes a snapshot of the present state, named before-restore- followed by the time. To undo the restore, restore that snapshot.`
}

// Validate is called by the parser.
func (c *snapshotRestoreCommand) Validate() error { return checkGiven(c.Path) }

func (c *snapshotRestoreCommand) Run(g *globals) error {
	return g.open(c.store, sealedproto.ModeWrite, func(s *session) error {
		replaced, err := s.Restore(string(c.Name), c.Path)
		if replaced.Name != "" {
			fmt.Fprintf(os.Stderr, "The state before is kept as the snapshot %s.\n", replaced.Name)
		}
		if err == nil && g.JSON {
			return text.WriteJSON(os.Stdout, snapshotReportOf(replaced))
		}
		return err
	})
}
