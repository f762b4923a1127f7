package cli

import (
	"errors"
	"fmt"
	"os"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/files/transfer"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

type shareCheck struct {
	store
	Path string `arg:"" optional:"" default:"/" help:"The file or tree to check. The default is everything that your key may read."`
}

func (*shareCheck) Help() string {
	return `A check authenticates the heads, the grants, every member's keyring, and every directory and block that your key may read. It changes nothing, and names each damaged file.

The exit code is 4 if anything is damaged or missing, and 5 if the share was rolled back or has expired. With --accept-stale, the command also checks a share that was rolled back or has expired.`
}

type shareCheckReport struct {
	transfer.Totals
	Damaged []damage `json:"damaged"`
	// Unreadable counts the paths with grants that the identity has no keys for.
	Unreadable uint64 `json:"unreadable_paths"`
}

func (c *shareCheck) Run(g *globals) error {
	report, tally, isOpen := shareCheckReport{Damaged: []damage{}}, exit.Tally{Program: program}, false
	g.share.PassesDamage = true
	err := g.open(c.store, sealedproto.ModeRead, func(s *session) error {
		isOpen = true
		return report.checkAll(s, absolute(c.Path), &tally)
	})
	if !isOpen && errors.Is(err, ipc.ErrIntegrity) && !isEmptyDirectory(c.Store) {
		report.Damaged = append(report.Damaged, damage{pathOf("(share)"), partStore, "no file could be checked: " + err.Error()})
	} else if err != nil {
		return err
	}
	tally.Add(report.print(g.JSON))
	return tally.Worst.Err()
}

func (r *shareCheckReport) checkAll(s *session, inShare string, tally *exit.Tally) error {
	var found shareproto.Findings
	if err := s.AskShare(shareproto.OpCheck, nil, &found); err != nil {
		return err
	}
	for _, d := range found.Damaged {
		if d.Path == "" {
			r.Damaged = append(r.Damaged, damage{pathOf("(share)"), partStore, d.Cause})
		} else if isAtOrBelow(d.Path, inShare) || isAtOrBelow(inShare, d.Path) {
			r.Damaged = append(r.Damaged, damage{pathOf(d.Path), partEntries, "some or all of the files here could not be checked: " + d.Cause})
		}
	}
	if found.Omitted > 0 {
		r.Damaged = append(r.Damaged, damage{pathOf("(share)"), partStore, fmt.Sprint("further damaged heads, keyrings or granted paths: ", found.Omitted)})
	}
	if _, err := s.Root.Lstat(inShare); err != nil && !errors.Is(err, ipc.ErrIntegrity) && len(r.Damaged) == 0 {
		return fmt.Errorf("%s: %w", inShare, text.Cause(err))
	}
	v := &verifier{tally: tally, progress: newProgress("checking", nil), buffer: make([]byte, fsproto.WindowSize)}
	err := v.file(s.Root, inShare, inShare)
	v.progress.finish()
	if tally.Add(err); err != nil {
		fmt.Fprintln(os.Stderr, "tfs: the check has stopped at that failure, and has not read the rest")
	}
	r.Totals, r.Damaged, r.Unreadable = v.Totals, append(r.Damaged, v.damaged...), found.Unreadable
	return nil
}

func (r *shareCheckReport) print(asJSON bool) (err error) {
	if quote := text.ForOutput(text.Quote); asJSON {
		err = text.WriteJSON(os.Stdout, r)
	} else {
		for _, damaged := range r.Damaged {
			fmt.Printf("%s: %s\n", quote(damaged.Path), text.Escape(damaged.Cause))
		}
	}
	fmt.Fprintf(os.Stderr, "Checked %s and %s: %d damaged.\n", text.Count(r.Files, "file"), text.Size(r.Bytes), len(r.Damaged))
	if r.Unreadable > 0 {
		fmt.Fprintln(os.Stderr, "This key may read only part of the share, and the rest was not checked. The owner can check all of it.")
	}
	if len(r.Damaged) > 0 {
		return exit.Integrity
	}
	return err
}
