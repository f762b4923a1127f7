package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/lab/bench"
	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
)

// measureFlags are the flags of the commands that measure.
type measureFlags struct {
	Repeat uint16 `placeholder:"N" help:"Measure everything N times, which narrows the confidence intervals."`
	Dir    string `placeholder:"DIR" help:"Put the scratch volumes in DIR instead of $TMPDIR."`
	Report string `placeholder:"F.html" help:"Also write the results as one page with plots."`
	CSV    string `name:"csv" placeholder:"F.csv" help:"Also write the rows as CSV."`
}

// results is the output of a command that measures.
type results interface {
	WriteTable(io.Writer) error
	WriteHTML(io.Writer) error
	WriteCSV(io.Writer) error
	WriteBenchstat(io.Writer) error
}

// measure runs take in a scratch directory, and writes what it returns in each form that was asked for.
func (m *measureFlags) measure(g *globals, benchstat string, take func(context.Context, bench.Options) (results, error)) error {
	host, err := g.host()
	if err != nil {
		return err
	}
	if _, err := g.traits(); err != nil {
		return err
	}
	if err := checkWritable(m.Report, m.CSV, benchstat); err != nil {
		return err
	}
	return inScratch(m.Dir, func(ctx context.Context, scratch string) error {
		taken, err := take(ctx, bench.Options{
			Host: host, Shim: g.Shim, Scratch: scratch, Cache: uint64(g.Cache.size), Placement: g.Placement, Repeat: int(m.Repeat), Version: release.Version,
			Warn: func(warning string) { fmt.Fprintln(os.Stderr, "tfs: warning:", warning) },
		})
		if err != nil {
			return err
		}
		err = cmp.Or(saveAs(m.Report, taken.WriteHTML), saveAs(m.CSV, taken.WriteCSV), saveAs(benchstat, taken.WriteBenchstat))
		if g.JSON {
			return cmp.Or(text.WriteJSON(os.Stdout, taken), err)
		}
		return cmp.Or(taken.WriteTable(os.Stdout), err)
	})
}

// checkWritable finds a bad output path before minutes are spent on measuring. An empty name stands for no file.
func checkWritable(names ...string) error {
	for _, name := range names {
		if info, err := os.Stat(name); err == nil && info.IsDir() {
			return fmt.Errorf("%s: %w", name, unix.EISDIR)
		}
		if err := unix.Access(filepath.Dir(name), unix.W_OK); name != "" && err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

func saveAs(name string, write func(io.Writer) error) error {
	if name == "" {
		return nil
	}
	file, err := os.Create(name)
	if err != nil {
		return err
	}
	return cmp.Or(write(file), file.Close())
}

type benchCommand struct {
	Groups []string `arg:"" optional:"" name:"group" enum:"ipc,fault,open,throughput,clients,workloads,posix,recovery,store,versions,integrity,share,backup,idle,scale" help:"The groups to run: ipc, fault, open, throughput, clients, workloads, posix, recovery, store, versions, integrity, share, backup, idle and scale. The default is all but scale, which needs 11 GiB of disk."`
	Quick  bool     `help:"Spend less than ten seconds on each group."`
	Only   []string `placeholder:"SUBJECT" help:"Measure only these subjects, such as split,gocryptfs."`
	Replay string   `placeholder:"FILE" help:"Replay a recording from 'tfs trace --record' on each placement. A group then runs only if you name it."`
	Goals  bool     `help:"Show the project's own goals too."`
	measureFlags
	Benchstat string `placeholder:"F.txt" help:"Also write each repeat in the form that benchstat reads."`
}

func (*benchCommand) Help() string {
	return `The same run also measures baselines: a bare socket, a bare userfaultfd, the cipher alone and the host's own file system. It measures gocryptfs, securefs and cryfs too if they are installed.

Groups that compare placements add the one from --placement, under the name of its directory or file. The other groups measure only that placement.`
}

func (c *benchCommand) Run(g *globals) error {
	var recording *os.File
	if c.Replay != "" {
		var err error
		if recording, err = os.Open(c.Replay); err != nil {
			return err
		}
		defer recording.Close()
		if _, err := workload.ReadRecording(recording); err != nil {
			return fmt.Errorf("%s: %w", c.Replay, err)
		}
		c.Groups = append(c.Groups, "replay")
	}
	if len(c.Groups) == 0 {
		c.Groups = []string{"ipc", "fault", "open", "throughput", "clients", "workloads", "posix", "recovery", "store", "versions", "integrity", "share", "backup", "idle"}
	}
	return c.measure(g, c.Benchstat, func(ctx context.Context, options bench.Options) (results, error) {
		options.Quick, options.Only, options.Recording = c.Quick, c.Only, recording
		taken, err := bench.Run(ctx, c.Groups, options)
		if err == nil {
			taken.ShowsGoals = c.Goals
		}
		return taken, err
	})
}
