package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/lab/trace"
	"github.com/trustedfs/trustedfs/apps/system"
)

type traceCommand struct {
	store
	Duration time.Duration `placeholder:"TIME" help:"Stop after this long."`
	Interval time.Duration `placeholder:"TIME" default:"1s" help:"Redraw the histograms on a terminal this often (default ${default})."`
	Stages   bool          `help:"Show the built-in stage timers, and do not use eBPF."`
	Perfetto string        `placeholder:"F.json" help:"Also write single faults and opens, hop by hop, for Perfetto."`
	Record   string        `placeholder:"FILE" help:"Also record the file operations, without names or content, for 'tfs bench --replay'."`
}

func (*traceCommand) Help() string {
	return `The command attaches to a volume that is mounted or otherwise open, and needs no passphrase. It times each kind of call and each kind of request to a mount. It also times the page faults, capability calls, system calls and waits of each task. Tracing ends when you interrupt it or the volume stops.

Without the privilege for eBPF, the command shows the built-in stage timers.`
}

// Validate is called by the parser.
func (c *traceCommand) Validate() error {
	if c.Duration < 0 || c.Interval < 10*time.Millisecond {
		return errors.New("--duration cannot be negative, and --interval must be at least 10ms")
	}
	return nil
}

func (c *traceCommand) Run(g *globals) error {
	resolved, err := c.resolved()
	if err != nil {
		return err
	}
	state, err := system.StateDirectory()
	if err != nil {
		return err
	}
	if err := checkWritable(c.Perfetto, c.Record); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	signals := notifyOfTermination()
	defer signal.Stop(signals)
	go func() {
		<-signals
		cancel()
	}()

	screen := trace.Screen{Terminal: os.Stdout}
	options := trace.Options{State: state, Store: resolved, Stages: c.Stages, Duration: c.Duration, Interval: c.Interval}
	options.KeepsHops, options.Records = c.Perfetto != "", c.Record != ""
	options.Say = func(message string) {
		screen.Clear()
		fmt.Fprintf(os.Stderr, "%s: %s\n", program, text.Escape(message))
	}
	if !g.JSON && text.IsTerminal(os.Stdout) && os.Getenv("TERM") != "dumb" {
		options.Show = screen.Show
	}
	report, err := trace.Run(ctx, options)
	if err != nil {
		return err
	}
	if report.Ended == trace.Stopped {
		options.Say("the volume has stopped")
	}
	unsaved := c.export(&report, options.Say)
	if g.JSON {
		return cmp.Or(text.WriteJSON(os.Stdout, report), unsaved)
	}
	screen.Clear()
	_, err = fmt.Print(report.Table())
	return cmp.Or(err, unsaved)
}

func (c *traceCommand) export(report *trace.Report, say func(string)) error {
	err := saveAs(c.Perfetto, func(out io.Writer) error {
		operations, err := report.WritePerfetto(out)
		say(fmt.Sprintf("%s has %s (faults and opens)", c.Perfetto, text.Count(operations, "operation")))
		return err
	})
	if err := cmp.Or(err, saveAs(c.Record, report.Recording.Write)); err != nil || c.Record == "" {
		return err
	}
	switch say(fmt.Sprintf("%s has %s", c.Record, text.Count(len(report.Recording), "step"))); {
	case report.LostEvents > 0:
		return fmt.Errorf("%s is incomplete: %s came too fast to be read", c.Record, text.Count(report.LostEvents, "event"))
	case report.IsCut:
		return fmt.Errorf("%s has only the beginning, since a recording can have no more steps", c.Record)
	}
	return nil
}
