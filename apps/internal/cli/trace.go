package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/text"
	"github.com/trustedfs/trustedfs/apps/internal/trace"
	"github.com/trustedfs/trustedfs/apps/system"
)

type traceCommand struct {
	store
	Duration time.Duration `placeholder:"TIME" help:"Stop after this long."`
	Interval time.Duration `placeholder:"TIME" default:"1s" help:"Refresh a terminal this often (${default})."`
	Stages   bool          `help:"Show the built-in stage timers, and do not use eBPF."`
}

func (*traceCommand) Help() string {
	return `Times the page faults, capability calls, system calls and waits of each task of a volume that another command has open, until it is interrupted or the volume stops. It needs no passphrase. Without the privilege for eBPF it shows the built-in stage timers.

Example, for a volume that you mounted as an ordinary user:

    sudo XDG_STATE_HOME=$HOME/.local/state tfs trace STORE`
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
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	signals := notifyOfEnding()
	defer signal.Stop(signals)
	go func() {
		<-signals
		cancel()
	}()

	screen := trace.Screen{Terminal: os.Stdout}
	options := trace.Options{State: state, Store: resolved, Stages: c.Stages, Duration: c.Duration, Interval: c.Interval}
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
	if g.JSON {
		return text.WriteJSON(os.Stdout, report)
	}
	screen.Clear()
	_, err = fmt.Print(report.Table())
	return err
}
