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
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// A backupReader is a connection to a backup that may last for days. It reads the key slots from the store once, and
// then releases the volume for other commands.
type backupReader struct {
	*backup.Client
	unlocked *backup.Scratch
}

func (g *globals) newBackupReader(options system.Options, remote backup.Remote) (r *backupReader, err error) {
	var keys blockproto.Keys
	err = withCredential(options, func(s *session) error {
		if _, err := backup.Identify(s.Volume, s.options); err != nil || options.Credential.IsRecoveryKey { // Identify refuses key slots that were replaced
			return err
		}
		return s.askStore(blockproto.OpKeys, nil, &keys)
	})
	if g.storeLock.file.Close(); err != nil {
		return nil, err
	}
	r = &backupReader{}
	if r.unlocked, err = backup.Unlock(options, keys); err != nil {
		return nil, err
	}
	if r.Client, err = backup.Connect(r.unlocked.Volume, options, remote); err != nil {
		_ = r.close() // err says what went wrong
		return nil, err
	}
	return r, nil
}

func (r *backupReader) close() error {
	if r.Client != nil {
		r.Close()
	}
	defer r.unlocked.Remove()
	return r.unlocked.Shutdown()
}

type backupCheckCommand struct {
	storeAndServer
	checkpointChoice
	All bool `help:"Verify every checkpoint, and read each one in full."`
}

func (*backupCheckCommand) Help() string {
	return `The check reads and authenticates everything that a restore would read, and names each damaged path. It stores nothing. With --recovery-file, the store need not exist.`
}

// Validate is called by the parser.
func (c *backupCheckCommand) Validate() error {
	if c.All && c.Checkpoint != nil {
		return errors.New("--all and --checkpoint exclude each other")
	}
	return c.check()
}

type checkedCheckpoint struct {
	Checkpoint backupproto.Number `json:"checkpoint"`
	checkReport
}

func (c *backupCheckCommand) Run(g *globals) error {
	remote, err := c.remote(g, c.store, c.Target, backup.Reads)
	if err != nil {
		return err
	}
	options, err := g.options(c.store, sealedproto.ModeRead)
	if err != nil {
		return err
	}
	r, err := g.newBackupReader(options, remote)
	if err != nil {
		return err
	}
	defer r.close() //nolint:errcheck // it has changed nothing
	return untilSignal(r.close, func() error { return c.checkEach(r.Client, options, g.JSON) })
}

func (c *backupCheckCommand) checkEach(client *backup.Client, options system.Options, asJSON bool) error {
	tally := exit.Tally{Program: program}
	listed, err := client.List()
	if err != nil {
		return err
	}
	if c.All && len(listed) > 0 {
		tally.Add(client.CheckNewest(listed))
	} else if chosen, err := client.ChooseFrom(listed, c.number()); err != nil {
		return err
	} else {
		listed = slices.DeleteFunc(listed, func(k backupproto.Checkpoint) bool {
			return k.Number != chosen.Number && (!k.IsDamaged || c.Checkpoint != nil)
		})
	}
	var all struct {
		Checkpoints []checkedCheckpoint `json:"checkpoints"`
	}
	for i := range listed {
		checked := checkedCheckpoint{listed[i].Number, checkCheckpoint(client, &listed[i], options, &tally)}
		if all.Checkpoints = append(all.Checkpoints, checked); len(checked.Damaged) > 0 {
			tally.Add(exit.Integrity)
		}
		for _, damaged := range checked.Damaged {
			if !asJSON {
				fmt.Printf("checkpoint %d: %s: %s\n", checked.Checkpoint, text.ForOutput(text.Quote)(damaged.Path), damaged.Cause)
			}
		}
		fmt.Fprintf(os.Stderr, "Checked %s and %s of checkpoint %d: %d damaged.\n", text.Count(checked.Files, "file"), text.Size(checked.Bytes), checked.Checkpoint, len(checked.Damaged))
	}
	if tally.Worst == exit.Integrity {
		fmt.Fprintln(os.Stderr, "  'tfs backup push STORE URL --full' makes a checkpoint that shares no block with the damaged checkpoints.")
	}
	if asJSON {
		tally.Add(text.WriteJSON(os.Stdout, all))
	}
	return tally.Worst.Err()
}

func checkCheckpoint(client *backup.Client, checkpoint *backupproto.Checkpoint, options system.Options, tally *exit.Tally) checkReport {
	report := checkReport{Damaged: []damage{}, ForeignFiles: []exactPath{}}
	err := fmt.Errorf("%w: the checkpoint cannot be opened, since its index is damaged", ipc.ErrIntegrity)
	if !checkpoint.IsDamaged {
		err = client.Browse(checkpoint, func(past *system.Volume) error {
			e := checkAll(&session{Volume: past, options: options, isOver: true})
			report.Totals, report.Damaged, report.StructureChecked = e.Totals, e.Damaged, e.StructureChecked
			return e.tally.Worst.Err()
		})
	}
	if errors.Is(err, ipc.ErrIntegrity) {
		cause, _, _ := strings.Cut(err.Error(), "\n")
		report.Damaged = append(report.Damaged, damage{pathOf("(all of it)"), partStore, text.Escape(cause)})
	} else {
		tally.Add(err)
	}
	return report
}

type backupMountCommand struct {
	storeAndServer
	mountFlags
	checkpointChoice
}

func (*backupMountCommand) Help() string {
	return `'tfs unmount' ends the mount. The volume itself stays usable while a checkpoint is mounted, and the mount reconnects if it loses the backup. With --recovery-file, the store need not exist.`
}

// Validate is called by the parser.
func (c *backupMountCommand) Validate() error { return cmp.Or(c.check(), c.checkFlags()) }

func (c *backupMountCommand) Run(g *globals) error {
	if c.Target.IsLocal() && isInside(c.Target.Location, c.Dir) {
		return exit.UsageError("the backup lies inside the mount point, where the mount would hide it")
	}
	remote, err := c.remote(g, c.store, c.Target, backup.Reads)
	if err != nil {
		return err
	}
	g.Placement = system.Options{Placement: g.Placement}.WithOwnFS().Placement
	var r *backupReader
	var past *backup.Scratch
	defer func() {
		if past != nil {
			past.Remove()
		}
		if r != nil {
			_ = r.close() // it has changed nothing
		}
	}()
	return c.mount(g, mountPlan{store: c.store, mode: sealedproto.ModeRead, source: remote.String(), showsPast: true, open: func(options system.Options) (_ *session, err error) {
		if r, err = g.newBackupReader(options, remote); err != nil {
			return nil, err
		}
		checkpoint, err := r.Choose(c.number())
		if err == nil {
			past, err = r.Open(&checkpoint, options.Cache)
		}
		if err != nil {
			return nil, err
		}
		options.Store, options.Mode = past.Directory, sealedproto.ModeStale
		s := &session{Volume: past.Volume, options: options, resolved: past.Directory}
		if err := r.StayConnected(checkpoint.Number); err != nil {
			return nil, s.finish(err)
		}
		return s, nil
	}})
}
