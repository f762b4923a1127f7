package cli

import (
	"errors"
	"fmt"
	"os"

	"github.com/trustedfs/trustedfs/apps/fsck"
	"github.com/trustedfs/trustedfs/apps/internal/command/backup"
	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/files/transfer"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

type checkCommand struct {
	store
	past
	Repair bool           `help:"Discard the damaged data permanently, and report what was lost. If a sync client may still be delivering the store, wait for the sync client first."`
	From   *backup.Target `placeholder:"TARGET" help:"With --repair, take damaged files from the newest checkpoint of this backup: a server's URL, a directory or a bucket."`

	AcceptMajorLoss bool `help:"With --repair, continue without asking even if the top directory or more than half of the files are lost."`
	serverAttestationFlags
}

func (*checkCommand) Help() string {
	return `A check authenticates every block of the volume and its snapshots. It also verifies the free lists, link counts, parents and entry counts.

A repair first says how much data will be lost. If the loss includes the top directory or more than half of the files, the repair needs a yes on the terminal, or --accept-major-loss.

A repair keeps the intact blocks of a damaged file, and puts zeros in place of the other blocks. It removes files that cannot be read at all, and moves files whose directory is gone to /lost+found.

If a snapshot holds an intact version of a damaged file, the repair takes the file from the newest such snapshot. The remains of the damaged file are kept as NAME.damaged.

With --from, a file that has not changed since the backup loses nothing. A file that has changed goes back to its version in the backup, and its remains are kept as NAME.damaged.`
}

// Validate is called by the parser.
func (c *checkCommand) Validate() error {
	if c.From != nil && !c.Repair {
		return errors.New("--from needs --repair")
	}
	if c.At != "" && c.Repair {
		return errors.New("a snapshot cannot be repaired")
	}
	if c.AcceptMajorLoss && !c.Repair {
		return errors.New("--accept-major-loss needs --repair")
	}
	return nil
}

type checkReport struct {
	transfer.Totals
	Damaged      []damage    `json:"damaged"`
	Repairs      []repair    `json:"repairs,omitempty"`
	ForeignFiles []exactPath `json:"strangers"`

	Snapshots          int              `json:"snapshots,omitzero"`
	DamagedInSnapshots []snapshotDamage `json:"damaged_in_snapshots,omitempty"`

	StructureChecked bool          `json:"structure_checked"`
	Loss             *lossEstimate `json:"loss,omitempty"`
	Refused          bool          `json:"refused,omitempty"`
}

// A checkRun holds what a check has found in one open volume.
type checkRun struct {
	checkReport
	session   *session
	tally     exit.Tally
	intact    fileSet
	structure *fsck.Structure // nil if the structure could not be read
}

func (c *checkCommand) Run(g *globals) error {
	mode := sealedproto.ModeRead
	if c.Repair {
		mode = sealedproto.ModeRepair
	}
	if g.isMinimal() {
		return minimalCannot("check or repair a volume")
	}
	options, err := g.optionsOfExisting(c.store, mode)
	if err != nil {
		return err
	}
	if c.Repair {
		return (&repairRun{checkCommand: c, globals: g, options: options}).run()
	}
	return withVolume(options, func(s *session) error {
		if err := s.show(c.past); err != nil {
			return err
		}
		return checkAll(s).conclude(g)
	})
}

func checkAll(s *session) *checkRun {
	e := &checkRun{session: s, tally: exit.Tally{Program: program}}
	found := verify(s, &e.tally, nil)
	e.Totals, e.Damaged, e.intact = found.Totals, found.damaged, found.intact
	e.structure = e.checkStructure(s, &e.tally)
	return e
}

func (e *checkRun) conclude(g *globals) error {
	e.checkSnapshots()
	e.listForeignFiles()
	if e.session.IsGuest() {
		e.noteVanished()
	}
	return e.report(g)
}

// noteVanished reports files that the store has lost while the volume was mounted. The mount's caches and open
// descriptors would otherwise hide that loss.
func (e *checkRun) noteVanished() {
	var vanished blockproto.Count
	if err := e.session.askStore(blockproto.OpVanished, nil, &vanished); !errors.Is(err, errOldBlockServer) {
		e.tally.Add(err)
	}
	if vanished > 0 {
		e.Damaged = append(e.Damaged, damage{pathOf("(store)"), partStore, fmt.Sprintf(
			"it has lost %d of its files while the volume was mounted; copy out what you need, then unmount and check again", vanished)})
	}
}

func (e *checkRun) listForeignFiles() {
	var err error
	e.ForeignFiles, err = foreignFiles(e.session)
	if e.tally.Add(err); err == nil && e.session.lacksFiles() {
		fmt.Fprintln(os.Stderr, "Files of the store are missing or too short. A sync client may still be delivering them.")
	}
}

func (e *checkRun) report(g *globals) error {
	e.tally.Add(e.print(g.JSON))
	return e.tally.Worst.Err()
}

func foreignFiles(s *session) ([]exactPath, error) {
	var found blockproto.Strangers
	if err := s.askStore(blockproto.OpStrangers, nil, &found); err != nil {
		return nil, err
	}
	paths := []exactPath{}
	for _, name := range found.Names {
		paths = append(paths, pathOf(name))
	}
	if found.More > 0 {
		paths = append(paths, pathOf(fmt.Sprintf("(and %d more)", found.More)))
	}
	return paths, nil
}

func (r *checkReport) print(asJSON bool) (err error) {
	if quote := text.ForOutput(text.Quote); asJSON {
		err = text.WriteJSON(os.Stdout, r)
	} else {
		for _, repaired := range r.Repairs {
			fmt.Printf("%s: %s\n", quote(repaired.Path), repaired.Outcome)
		}
		for _, damaged := range r.Damaged {
			fmt.Printf("%s: %s\n", quote(damaged.Path), damaged.Cause)
		}
		for _, foreign := range r.ForeignFiles {
			fmt.Printf("in the store, but no part of the volume: %s\n", text.Quote(foreign.Path))
		}
	}
	fmt.Fprintf(os.Stderr, "Checked %s and %s: %d damaged", text.Count(r.Files, "file"), text.Size(r.Bytes), len(r.Damaged))
	if len(r.Repairs) > 0 {
		fmt.Fprintf(os.Stderr, " after %s", text.Count(len(r.Repairs), "repair"))
	}
	fmt.Fprintln(os.Stderr, ".")
	if r.printSnapshots(asJSON); len(r.Damaged)+len(r.DamagedInSnapshots) > 0 {
		return exit.Integrity
	}
	return err
}
