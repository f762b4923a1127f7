package cli

import (
	"fmt"
	"runtime"

	"github.com/alecthomas/kong"

	"github.com/trustedfs/trustedfs/apps/internal/command/manual"
)

// release also names and dates the packages of 'make dist'.
var release = manual.Release{Version: "1.0.0", Date: "2026-12-20"}

func version() kong.Vars {
	return kong.Vars{"version": fmt.Sprintf("%s %s (%s, %s/%s)", program, release.Version, runtime.Version(), runtime.GOOS, runtime.GOARCH)}
}

type manualCommand struct{}

func (manualCommand) Run(parsed *kong.Context) error {
	_, err := fmt.Print(help.Page(parsed.Model, release))
	return err
}

type completeCommand struct {
	Words []string `arg:"" optional:"" help:"The command line after 'tfs', up to the word that is being typed."`
}

func (c completeCommand) Run(parsed *kong.Context) error {
	for _, offer := range manual.Complete(parsed.Model, c.Words) {
		fmt.Println(offer)
	}
	return nil
}
