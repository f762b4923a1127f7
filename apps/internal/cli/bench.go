package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/bench"
	"github.com/trustedfs/trustedfs/apps/internal/report"
	"github.com/trustedfs/trustedfs/apps/internal/text"
)

type benchCommand struct {
	Groups    []string `arg:"" optional:"" name:"group" enum:"ipc,fault,open,throughput,clients,workloads,posix,recovery,store,versions,integrity,share,backup,idle,scale" help:"Any of ipc, fault, open, throughput, clients, workloads, posix, recovery, store, versions, integrity, share, backup, idle and scale; all but the last if none is given. scale needs 11 GiB of disk."`
	Quick     bool     `help:"Take under ten seconds a group."`
	Only      []string `placeholder:"SUBJECT" help:"Measure only these subjects, such as split,gocryptfs."`
	Dir       string   `placeholder:"DIR" help:"Where to put the scratch volumes, instead of $TMPDIR."`
	Report    string   `placeholder:"F.html" help:"Also write the results as one page with plots."`
	CSV       string   `name:"csv" placeholder:"F.csv" help:"Also write the rows as CSV."`
	Benchstat string   `placeholder:"F.txt" help:"Also write each repeat in the form that benchstat reads."`
}

func (*benchCommand) Help() string {
	return `Floors and peers run in the same run: a bare socket, a bare userfaultfd, the cipher, the native file system, and gocryptfs, securefs and cryfs where they are installed. Groups that do not compare all placements measure --placement.`
}

func (c *benchCommand) Run(g *globals) error {
	host, err := g.host()
	if err != nil {
		return err
	}
	if len(c.Groups) == 0 {
		c.Groups = []string{"ipc", "fault", "open", "throughput", "clients", "workloads", "posix", "recovery", "store", "versions", "integrity", "share", "backup", "idle"}
	}
	files := []resultFile{{c.Report, (*report.Report).WriteHTML}, {c.CSV, (*report.Report).WriteCSV}, {c.Benchstat, (*report.Report).WriteBenchstat}}
	files = slices.DeleteFunc(files, func(f resultFile) bool { return f.name == "" })
	for _, file := range files { // now, and not after minutes of measuring
		if err := unix.Access(filepath.Dir(file.name), unix.W_OK); err != nil {
			return fmt.Errorf("%s: %w", file.name, err)
		}
	}
	return inScratch(c.Dir, func(ctx context.Context, scratch string) error {
		results, err := bench.Run(ctx, c.Groups, bench.Options{Shim: g.Shim,
			Host: host, Scratch: scratch, Cache: uint64(g.Cache.size), Placement: g.Placement, Quick: c.Quick, Only: c.Only,
		})
		if err != nil {
			return err
		}
		for _, file := range files {
			err = cmp.Or(err, file.save(results))
		}
		if g.JSON {
			return cmp.Or(text.WriteJSON(os.Stdout, results), err)
		}
		return cmp.Or(results.WriteTable(os.Stdout), err)
	})
}

type resultFile struct {
	name  string
	write func(*report.Report, io.Writer) error
}

func (f resultFile) save(results *report.Report) error {
	file, err := os.Create(f.name)
	if err != nil {
		return err
	}
	return cmp.Or(f.write(results, file), file.Close())
}
