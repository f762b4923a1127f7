package cli

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/command/demo"
	"github.com/trustedfs/trustedfs/apps/internal/command/doctor"
	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
)

// inScratch runs work in a directory that is removed afterwards, also after a signal.
func inScratch(parent string, work func(ctx context.Context, scratch string) error) error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	broken := make(chan os.Signal, 1)
	signal.Notify(broken, syscall.SIGPIPE)
	defer signal.Stop(broken)
	go cancelOnClosedOutput(ctx, broken, cancel)
	scratch, err := os.MkdirTemp(parent, "tfs-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	if err := work(ctx, resolve(scratch)); ctx.Err() == nil {
		return err
	}
	return context.Cause(ctx)
}

// cancelOnClosedOutput heeds SIGPIPE only if that is its cause. It also comes when a child ends without reading its input.
func cancelOnClosedOutput(ctx context.Context, broken <-chan os.Signal, cancel context.CancelCauseFunc) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-broken:
		}
		if closed, _ := unix.Poll([]unix.PollFd{{Fd: 1}, {Fd: 2}}, 0); closed > 0 { // with no events asked for, it tells only of errors
			cancel(syscall.EPIPE)
		}
	}
}

type demoCommand struct {
	Tree string `placeholder:"DIR" help:"Store this source tree. The default is the source of Go if Go is installed, and otherwise a part of TrustedFS's source."`
}

func (c *demoCommand) Run(g *globals) error {
	return inScratch("", func(ctx context.Context, scratch string) error {
		return demo.Run(ctx, demo.Options{Scratch: scratch, Tree: c.Tree, NoSandbox: g.NoSandbox})
	})
}

type doctorCommand struct {
	Apparmor bool `help:"Print an AppArmor profile that lets this copy of TrustedFS use user namespaces."`
}

func (c *doctorCommand) Run(g *globals) error {
	if c.Apparmor {
		profile, err := doctor.AppArmorProfile()
		fmt.Print(profile)
		return err
	}
	report := doctor.Examine(g.tpm(), g.Kernel)
	if g.JSON {
		if err := text.WriteJSON(os.Stdout, report); err != nil {
			return err
		}
	} else {
		report.Print(os.Stdout)
	}
	if !report.Usable {
		return exit.Failure
	}
	return nil
}
