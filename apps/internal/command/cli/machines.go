package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/machines"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

func machineName(m blockproto.Machine) string { return fmt.Sprintf("%08x", uint32(m)) }

// mergeNotes returns a line for each result of a merge that the user must know.
func mergeNotes(report *machines.Report) (lines []string) {
	for _, machine := range report.Merged {
		lines = append(lines, "merged the changes of machine "+machineName(machine))
	}
	for _, c := range report.Conflicts {
		if c.IsSnapshot {
			lines = append(lines, fmt.Sprintf("conflict: two machines have taken a snapshot %s; that of machine %s is %s", text.Quote(c.Path), machineName(c.Machine), text.Quote(c.Copy)))
			continue
		}
		lines = append(lines, fmt.Sprintf("conflict: two machines have changed %s; the version of machine %s is %s", text.Quote(c.Path), machineName(c.Machine), text.Quote(c.Copy)))
	}
	for _, path := range report.Lost {
		lines = append(lines, "lost: a version of "+text.Quote(path)+" could not be read, and was left out")
	}
	if report.LackedBase {
		lines = append(lines, "the state that both lines began with is gone, so files that one has removed may be back")
	}
	return lines
}

func whyUnmerged(u machines.Unmerged) string {
	switch {
	case u.Cause == nil:
		return "run 'tfs merge STORE' to merge the changes"
	case errors.Is(u.Cause, machines.ErrGivenUp), errors.Is(u.Cause, machines.ErrGap):
		return fmt.Sprintf("%v; '--accept-stale --line %v' reads that line", u.Cause, &u.End)
	case errors.Is(u.Cause, machines.ErrForked):
		return fmt.Sprintf("%v; 'tfs merge STORE' says how to choose one of the lines", u.Cause)
	case errors.Is(u.Cause, machines.ErrNoBase):
		return fmt.Sprintf("%v; if those files do not arrive, 'tfs merge STORE --without-base' merges without them", u.Cause)
	}
	return text.Escape(u.Cause.Error())
}

func unmergedNotes(report *machines.Report) (lines []string) {
	for _, u := range report.Unmerged {
		whose := "another machine"
		if u.Machine != 0 {
			whose = "machine " + machineName(u.Machine)
		}
		lines = append(lines, fmt.Sprintf("changes of %s are not merged: %s", whose, whyUnmerged(u)))
	}
	return lines
}

func printNotes(lines []string) {
	for _, line := range lines {
		fmt.Fprintln(os.Stderr, "tfs:", line)
	}
}

// otherMachines is empty if the store does not say.
func (s *session) otherMachines() (names []string) {
	var survey blockproto.Survey
	_ = s.askStore(blockproto.OpSurvey, nil, &survey)
	for _, heard := range survey.Machines {
		if heard.Machine != s.Machine() {
			names = append(names, machineName(heard.Machine))
		}
	}
	return names
}

// reconcile is [system.Volume.Reconcile] that first has the volume's mounts write back, and afterwards has them show
// the result.
func (s *session) reconcile(how system.Reconciling) (machines.Report, error) {
	how.BeforeMove = func() error { return s.mounts().WriteBack("") }
	report, err := s.Reconcile(how)
	if report.HasMoved {
		s.mounts().Settle()
	}
	return report, err
}

// reconcileWhenIdle tries again while the volume is busy with a mount's own merge or a short backup.
func (s *session) reconcileWhenIdle(how system.Reconciling) (machines.Report, error) {
	for deadline := time.Now().Add(s.options.StoreUse().Timeout); ; time.Sleep(100 * time.Millisecond) {
		report, err := s.reconcile(how)
		isBusy := slices.ContainsFunc(report.Unmerged, func(u machines.Unmerged) bool { return errors.Is(u.Cause, syscall.EBUSY) })
		if !isBusy || report.HasMoved || time.Now().After(deadline) {
			return report, err
		}
	}
}

type mergeCommand struct {
	store
	WithoutBase bool `help:"If the common ancestor of the two lines is gone, keep the files of both lines. Removed files may then come back."`
	AcceptLoss  bool `help:"Act as --without-base, and also leave out other machines' files that cannot be read."`
}

func (*mergeCommand) Help() string {
	return `Machines that write at the same time leave separate lines of commits in the store. A mount and every command that writes merge these lines by themselves, unless the volume is on a TPM.

If two machines have changed the same file, the later version keeps the name, and the other version is kept beside it as NAME.conflict-MACHINE. If one machine has changed a file and another has removed it, the file stays.`
}

type mergeReport struct {
	Merged    []string         `json:"merged"`
	Conflicts []conflictReport `json:"conflicts"`
	Lost      []exactPath      `json:"lost"`
	running.Machines
}

type conflictReport struct {
	exactPath
	Copy    exactPath `json:"copy"`
	Machine string    `json:"machine"`

	IsSnapshot bool `json:"snapshot,omitzero"`
}

func (c *mergeCommand) Run(g *globals) error {
	options, err := g.optionsOfExisting(c.store, sealedproto.ModeWrite)
	if err != nil {
		return err
	}
	options.LeavesLines = true
	return withVolume(options, func(s *session) error {
		policy := max(machines.MergeIfSure, map[bool]machines.Policy{true: machines.MergeAll}[c.WithoutBase], map[bool]machines.Policy{true: machines.MergeAcceptingLoss}[c.AcceptLoss])
		report, err := s.reconcileWhenIdle(system.Reconciling{Policy: policy, IsAsked: true})
		if printNotes(mergeNotes(&report)); err != nil {
			return err
		}
		if printNotes(unmergedNotes(&report)); !report.HasMoved && len(report.Unmerged) == 0 {
			fmt.Fprintln(os.Stderr, "Nothing has arrived that needs merging.")
		} else if report.HasMoved && len(report.Merged) == 0 {
			fmt.Fprintln(os.Stderr, "Took in another machine's line, which needed no merging.")
		}
		if g.JSON {
			err = text.WriteJSON(os.Stdout, s.mergeReportOf(&report))
		}
		return cmp.Or(err, codeOfUnmerged(report.Unmerged).Err())
	})
}

func codeOfUnmerged(unmerged []machines.Unmerged) (worst exit.Code) {
	for _, u := range unmerged {
		if worst = max(worst, exit.Of(u.Cause)); errors.Is(u.Cause, machines.ErrGivenUp) {
			worst = exit.Freshness
		} else if exit.Of(u.Cause) == exit.Integrity {
			fmt.Fprintln(os.Stderr, "Run 'tfs check STORE' here and on that machine. 'tfs merge STORE --accept-loss' merges all that can be read.")
		}
	}
	return worst
}

func (s *session) mergeReportOf(report *machines.Report) mergeReport {
	r := mergeReport{[]string{}, []conflictReport{}, []exactPath{}, s.machinesOf(report)}
	for _, machine := range report.Merged {
		r.Merged = append(r.Merged, machineName(machine))
	}
	for _, c := range report.Conflicts {
		r.Conflicts = append(r.Conflicts, conflictReport{pathOf(c.Path), pathOf(c.Copy), machineName(c.Machine), c.IsSnapshot})
	}
	for _, path := range report.Lost {
		r.Lost = append(r.Lost, pathOf(path))
	}
	return r
}

func (s *session) machinesOf(report *machines.Report) running.Machines {
	described := running.Machines{Known: []running.Machine{}, IsArriving: report.Survey.IsArriving, Unmerged: []running.Unmerged{}}
	for _, heard := range report.Survey.Machines {
		described.Known = append(described.Known, running.Machine{ID: machineName(heard.Machine), HeardAt: time.Unix(heard.At, 0).UTC(), IsThis: heard.Machine == s.Machine()})
	}
	for _, u := range report.Unmerged {
		described.Line = report.Own.String()
		described.Unmerged = append(described.Unmerged, running.Unmerged{Line: u.End.String(), Machine: machineName(u.Machine), Cause: whyUnmerged(u)})
	}
	return described
}

func printMachines(table io.Writer, m *running.Machines) {
	for _, known := range m.Known {
		fmt.Fprintf(table, "machine\t%s%s, last heard of %s\n", known.ID, map[bool]string{true: " (this one)"}[known.IsThis], known.HeardAt.Local().Format(time.DateTime))
	}
	if m.IsArriving {
		fmt.Fprintln(table, "arriving\tchanges of which not all files are here yet")
	}
	if m.Line != "" {
		fmt.Fprintf(table, "line\t%s\n", m.Line)
	}
	for _, u := range m.Unmerged {
		fmt.Fprintf(table, "unmerged\tthe line %s of machine %s: %s\n", u.Line, u.Machine, u.Cause)
	}
}

type machineID blockproto.Machine

func (m *machineID) UnmarshalText(written []byte) error {
	number, err := strconv.ParseUint(string(written), 16, 32)
	if *m = machineID(number); err != nil || len(written) != 8 {
		return errors.New("write the machine's ID, the eight digits that 'tfs status' shows")
	}
	return nil
}

type forgetCommand struct {
	store
	Machine machineID `arg:"" help:"The machine's ID, as 'tfs status' shows it."`
}

func (*forgetCommand) Help() string {
	return `The command first merges the changes that have arrived from the machine. Changes that are still on their way are given up, and the store no longer keeps space for them.

Forgetting a machine takes no key away from it. If the machine writes again, the volume knows it again.`
}

func (c *forgetCommand) Run(g *globals) error {
	return g.open(c.store, sealedproto.ModeWrite, func(s *session) error {
		machine := blockproto.Machine(c.Machine)
		if machine == s.Machine() {
			return exit.UsageError("that is this machine's own ID, and a machine cannot forget itself")
		}
		report, err := s.reconcileWhenIdle(system.Reconciling{Policy: machines.MergeIfSure, AbsorbsAll: true})
		switch printNotes(mergeNotes(&report)); {
		case err != nil:
			return err
		case !slices.ContainsFunc(report.Survey.Machines, func(h blockproto.Heard) bool { return h.Machine == machine }):
			return fmt.Errorf("the volume knows no machine %s; 'tfs status STORE' lists the machines", machineName(machine))
		case slices.ContainsFunc(report.Unmerged, func(u machines.Unmerged) bool { return u.Machine == machine }):
			printNotes(unmergedNotes(&report))
			return errors.New("the machine has changes that are not merged; merge its changes first, or give them up with 'tfs adopt STORE --line LINE'")
		}
		if err = s.askStore(blockproto.OpForget, &machine, nil); err == nil {
			err = s.Root.Capability().Call(fsproto.OpCheckpoint, nil, nil)
		}
		if err == nil {
			fmt.Fprintf(os.Stderr, "Forgot machine %s.\n", machineName(machine))
		}
		return err
	})
}
